"""What the recursive tracker does in each slot: keep its snapshots, test earlier predictions, and make new ones.

All that this changes is in a `Memory`, so that one kernel can go from a slot's samples to its channel. A prediction is
tested once its time is past, against the channel as the pilots on both sides of it give it. Times are in samples.
"""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.tracking.comparison import taps_at
from transceiver.dsp.tracking.prediction import LEAST_NOISE
from transceiver.dsp.tracking.slot_filter import PROBES, Modes, Spans, find_span, lines_of, project

_STATE = np.dtype(
    [
        ("time", int),  # of the newest slot
        ("window", int),  # the delay of its first tap
        ("fit_time", int),  # of the newest slot at the last fit
        ("next", int),  # the ring's row for the next slot
        ("slots", int),  # how many have been taken
        ("made", int),  # how many predictions
        ("done", int),  # how many of those no longer wait
        ("tests", int),  # how many of those were tested
        ("noise", float),  # of a snapshot
        ("error_ratio", float),  # the measured error over the expected one
    ]
)
# A prediction from `start` to `stop`, made at `time` with that `window`, and its expected error.
_WAITING = np.dtype([("time", int), ("window", int), ("start", int), ("stop", int), ("error", float)])


class Memory(NamedTuple):
    """For slots of `length` samples.

    Attributes:
        state: one record.
        ring: the snapshots, (slots, pilots, antennas, width).
        waiting: a ring of the predictions that have not been tested.
        predicted: the taps of each, and of its rival, at the probes: (waiting, 2, antennas, probes, width).
        tests: a ring of the latest ones: the error, that of the rival, the channel's power, and the expected error.
    """

    length: int
    state: Array
    ring: Array
    waiting: Array
    predicted: Array
    tests: Array


def empty_memory(length: int, ring_shape: tuple[int, int, int, int], waiting: int, tests: int) -> Memory:
    predicted = np.zeros((waiting, 2, ring_shape[2], len(PROBES), ring_shape[3]), complex)
    rings = np.zeros(ring_shape, complex), np.zeros(waiting, _WAITING), predicted, np.zeros((tests, 4))
    return Memory(length, np.zeros(1, _STATE), *rings)


@inner_kernel
def place(memory: Memory, taps: Array, first: int, antenna: int) -> float:
    """Put one antenna's `taps`, which start at the tap `first`, into the ring's next row. Returns their mean power."""
    rows, total = memory.ring[memory.state[0].next], 0.0
    for pilot in range(len(rows)):
        row = rows[pilot, antenna]
        for tap in range(len(row)):
            row[tap] = taps[pilot, tap - first] if 0 <= tap - first < taps.shape[1] else 0j
            total += row[tap].real ** 2 + row[tap].imag ** 2
    return total / len(rows)


@inner_kernel
def take_slot(memory: Memory, time: int, level: float, tap_noise: float) -> None:
    """Make the ring's next row the newest. `level` is its mean power."""
    state = memory.state[0]
    state.time, state.next, state.slots = time, (state.next + 1) % len(memory.ring), state.slots + 1
    state.noise += (max(tap_noise, LEAST_NOISE * level) - state.noise) / min(state.slots, len(memory.tests))


@inner_kernel
def missing_span(memory: Memory, spans: Spans, time: int) -> tuple[int, int]:
    """A stretch that `review` needs for a slot at `time`, and that is not among the `spans`. Else an empty one."""
    for number in range(memory.state[0].done, memory.state[0].made):
        each = memory.waiting[number % len(memory.waiting)]
        start, stop = each.time + each.start - time, each.time + each.stop - time
        if stop > 0:
            break
        if find_span(spans, start, stop) < 0:
            return start, stop
    return 0, memory.length if find_span(spans, 0, memory.length) < 0 else 0


@inner_kernel
def filter_snapshots(memory: Memory, modes: Modes, spans: Spans) -> None:
    state, (rows, pilots, _, _) = memory.state[0], memory.ring.shape
    modes.state[0].since = (state.time - state.fit_time) / modes.n
    project(modes, spans, memory.ring, (state.next - len(spans.times) // pilots) % rows)


@kernel
def review(memory: Memory, modes: Modes, spans: Spans) -> tuple[Array, Array, float, tuple[float, float]]:
    """Filter the snapshots, and test the predictions whose time is past.

    Returns `lines_of` the newest slot and their expected error. Also the tests' error, and the channel's power in them.
    """
    state, error, power = memory.state[0], 0.0, 0.0
    filter_snapshots(memory, modes, spans)
    while state.done < state.made:
        each = memory.waiting[state.done % len(memory.waiting)]
        if each.time + each.stop > state.time:
            break
        test = memory.tests[state.tests % len(memory.tests)]
        _test(memory, modes, spans, state.done % len(memory.waiting), test)
        state.done, state.tests, error, power = state.done + 1, state.tests + 1, error + test[0], power + test[2]
        measured = expected = 0.0
        for test in memory.tests:
            measured, expected = measured + test[0], expected + test[3]
        state.error_ratio = measured / (expected + 1e-300)
    own = find_span(spans, 0, memory.length)
    doppler, taps = lines_of(modes, spans, own)
    return doppler, taps, spans.table[own].error, (error, power)


@inner_kernel
def likely_error(memory: Memory, modes: Modes, spans: Spans, index: int) -> float:
    """That of a prediction over this stretch, by the tests so far. At worst it is that of an unrelated channel."""
    return float(min(spans.table[index].error * memory.state[0].error_ratio, 2 * modes.state[0].power))


@kernel
def predict(memory: Memory, modes: Modes, spans: Spans, index: int) -> tuple[Array, Array, float]:
    """`lines_of` this stretch, and their `likely_error`. They wait for their test, as their own rival."""
    state, span, room = memory.state[0], spans.table[index], len(memory.waiting)
    each, probed = memory.waiting[state.made % room], memory.predicted[state.made % room]
    each.time, each.window, each.start, each.stop = state.time, state.window, span.start, span.stop
    each.error, state.made, state.done = span.error, state.made + 1, max(state.done, state.made + 1 - room)
    doppler, taps = lines_of(modes, spans, index)
    for kept in probed:
        for antenna in range(len(taps)):
            at_probes(doppler, taps[antenna], span.start / modes.n, span.stop / modes.n, kept[antenna])
    return doppler, taps, likely_error(memory, modes, spans, index)


@inner_kernel
def at_probes(doppler: Array, taps: Array, start: float, stop: float, out: Array) -> None:
    """One antenna's taps at the probes of a stretch, whose ends are in units of N samples."""
    for probe in range(len(out)):
        taps_at(doppler, taps, start + (stop - start) * PROBES[probe], out[probe])


@kernel
def _test(memory: Memory, modes: Modes, spans: Spans, at: int, out: Array) -> None:
    """Fill in a row of `Memory.tests`. The errors are less the one phase that the UE removes."""
    state, each = memory.state[0], memory.waiting[at]
    start, stop = each.time + each.start - state.time, each.time + each.stop - state.time
    index = find_span(spans, start, stop)
    doppler, taps = lines_of(modes, spans, index)
    seen, own_error = np.empty_like(memory.predicted[at, 0]), spans.table[index].error * len(taps)
    for antenna in range(len(taps)):
        at_probes(doppler, taps[antenna], start / modes.n, stop / modes.n, seen[antenna])
    for which in range(2):
        error, power = _compared(memory.predicted[at, which], seen, state.window - each.window)
        out[which], out[2] = error + own_error, power + own_error
    out[3] = each.error * len(taps)


@inner_kernel
def _compared(predicted: Array, seen: Array, moved: int) -> tuple[float, float]:
    """As `Comparison.error_and_power`, for taps (antennas, probes, width)."""
    (antennas, probes, width), own, other, product = seen.shape, 0.0, 0.0, 0j
    for antenna in range(antennas):
        for probe in range(probes):
            before, now = predicted[antenna, probe], seen[antenna, probe]
            for tap in range(width):
                own += before[tap].real ** 2 + before[tap].imag ** 2
                other += now[tap].real ** 2 + now[tap].imag ** 2
                product += before[tap + moved].conjugate() * now[tap] if 0 <= tap + moved < width else 0j
    return (own + other - 2 * abs(product)) / probes, other / probes
