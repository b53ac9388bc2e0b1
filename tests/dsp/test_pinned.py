"""Tuples that reach a kernel without being converted at each call."""

import copy
import gc
import sys
from typing import NamedTuple

import numpy as np

from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.pinned import pinned, unpinned


class Tally(NamedTuple):
    step: complex
    pair: tuple
    counts: np.ndarray


@kernel
def _add(tally, scale):
    tally.counts[0].calls += 1
    return tally.pair[0] * scale + tally.pair[1][0, 1] * tally.step


def tally():
    return Tally(2j, (np.arange(3.0), np.full((2, 2), 5, np.float32)), np.zeros(1, [("calls", int)]))


def test_a_kernel_reads_and_writes_the_tuples_own_arrays():
    stand_in = pinned(tally())
    gc.collect()
    assert _add(stand_in, 2.0).tolist() == [10j, 2 + 10j, 4 + 10j]
    unpinned(stand_in).pair[0][:] = 1
    assert _add(stand_in, 3.0).tolist() == [3 + 10j] * 3
    assert unpinned(stand_in).counts["calls"] == [2]


def test_calls_neither_keep_nor_drop_a_reference():
    stand_in = pinned(own := tally())
    before = [sys.getrefcount(each) for each in (own, own.counts, stand_in)]
    for _ in range(100):
        _add(stand_in, 1.0)
    assert [sys.getrefcount(each) for each in (own, own.counts, stand_in)] == before


def test_a_copy_has_arrays_of_its_own():
    _add(first := pinned(tally()), 1.0)
    _add(second := copy.deepcopy(first), 1.0)
    assert [unpinned(each).counts["calls"][0] for each in (first, second)] == [1, 2]
