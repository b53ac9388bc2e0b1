"""All that the UE does to the downlink: fractional timing, frequency and one phase, then the DAFT.

The sync symbols arrive precoded, so they look as if there were no channel. Nothing here estimates one.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.baseband import Baseband, filter_row
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, lane, load, pack_columns
from transceiver.dsp.sync.correlation import correlate_one
from transceiver.dsp.sync.phase_fit import EARLY_LATE, LOCK_RECORD, Lock, fit_lock, share_frequency, timing_step
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.dsp.waveform.simd_daft import SimdDaft

# The search covers about a thousand cells, so noise exceeds this in about one frame in a million.
_THRESHOLD = 22.0


class _SearchPlan(NamedTuple):
    """The tables and buffers with which a slot is found. Each sync symbol is correlated in short blocks.

    Attributes:
        starts: of the sync symbols after their prefixes, in AFDM samples.
        together: how many blocks are added up before their power is taken: those of a symbol, or one.
        combiners: their weights at each of a few frequencies, as a lane array of groups of frequencies.
        frequencies: those to try, in cycles per AFDM sample.
        steering: the weights that add up all blocks at each of those, in lanes too.
        wide: for the sync symbols with every lag, at two sampling phases.
        rows: for the sync symbols alone, early and late.
        sums: for each block's correlation, (sampling phases, blocks, lags).
        gains: for each sync symbol's complex gain.
        ramp: for the phase ramp over one symbol.
    """

    starts: Array
    together: int
    combiners: Array
    frequencies: Array
    steering: Array
    wide: Array
    rows: Array
    sums: Array
    gains: Array
    ramp: Array


class _FrameSlots(NamedTuple):
    """A frame's slots: see `DownlinkSync` for their `starts` and `period`. Symbols are without their prefixes.

    Attributes:
        data_starts: of the data symbols, in AFDM samples from the start of their slot.
        known: the samples that the sync symbols should have, (slots, sync symbols, n).
        locks: a `LOCK_RECORD` for each.
        data: the samples of the data symbols, (slots, data symbols, n).
    """

    starts: Array
    period: int
    data_starts: Array
    known: Array
    locks: Array
    data: Array


@inner_kernel
def _rotate(rows: Array, starts: Array, frequency: float, phase: float, gain: float, ramp: Array) -> None:
    """Multiply rows[k, i] by gain · exp(j(phase + 2π · frequency · (starts[k] + i))), in place."""
    phasor, per_sample = gain + 0j, 2 * np.pi * frequency
    step = complex(math.cos(per_sample), math.sin(per_sample))
    for i in range(len(ramp)):
        ramp[i], phasor = phasor, phasor * step
    for k in range(len(rows)):
        angle = phase + per_sample * starts[k]
        at_start = np.complex64(complex(math.cos(angle), math.sin(angle)))
        for i in range(len(ramp)):
            rows[k, i] *= at_start * ramp[i]


@inner_kernel
def _best_lag(sums: Array, together: int, combiners: Array) -> tuple[int, int]:
    """The sampling phase and the lag at which `sums` have the most power."""
    peak, best_half, best_lag = -1.0, 0, 0
    for half in range(len(sums)):
        for lag in range(sums.shape[2]):
            for row in range(0, len(combiners), together):
                powers = load(combiners, 0).real * 0.0
                for first in range(0, sums.shape[1], together):
                    coherent = load(combiners, row) * sums[half, first, lag]
                    for block in range(1, together):
                        coherent += load(combiners, row + block) * sums[half, first + block, lag]
                    powers += (coherent * coherent.conjugate()).real
                for j in range(LANES):
                    if lane(powers, j) > peak:
                        peak, best_half, best_lag = lane(powers, j), half, lag
    return best_half, best_lag


@inner_kernel
def _acquire(rows: Array, known: Array, search: _SearchPlan, sums: Array) -> tuple[float, float]:
    """The lag in `rows` (phases, sync symbols, samples) to half a sample, and then the frequency at that lag.

    `known` is shifted to that frequency in place, so that each sync symbol is left with one complex gain.
    """
    blocks = sums.shape[1] // len(known)
    size = known.shape[1] // blocks
    for half in range(len(sums)):
        for block in range(sums.shape[1]):
            k, at = block // blocks, block % blocks * size
            correlate_one(rows[half, k, at:], known[k, at : at + size], sums[half, block])
    half, lag = _best_lag(sums, search.together, search.combiners)
    peak, frequency, trials = -1.0, 0.0, len(search.frequencies)
    for first in range(0, trials, LANES):
        row = first // LANES * sums.shape[1]
        coherent = load(search.steering, row) * sums[half, 0, lag]
        for block in range(1, sums.shape[1]):
            coherent += load(search.steering, row + block) * sums[half, block, lag]
        levels = (coherent * coherent.conjugate()).real
        for j in range(min(trials - first, LANES)):
            if lane(levels, j) > peak:
                peak, frequency = lane(levels, j), search.frequencies[first + j]
    _rotate(known, search.starts, frequency, 0.0, 1.0, search.ramp)
    return lag + half / 2, frequency


@inner_kernel
def _cut(stream: tuple[Any, ...], position: float, starts: Array, rows: Array) -> None:
    """Filter `rows` from their `starts`, in AFDM samples after `position`."""
    branches, taps, count, spacing = stream
    for k in range(len(starts)):
        filter_row(branches, taps, count, position + starts[k] * spacing, spacing, rows[k])


@inner_kernel
def _lock(stream: tuple[Any, ...], position: float, known: Array, search: _SearchPlan, lock: Any) -> None:
    """Fill in the `lock` of the slot near `position`."""
    spacing, rows = stream[3], search.rows
    position -= search.sums.shape[2] // 2 * spacing
    for half in range(2):
        _cut(stream, position + half / 2 * spacing, search.starts, search.wide[half])
    lag, frequency = _acquire(search.wide, known, search, search.sums)
    position += lag * spacing
    for _ in range(2):
        for late in range(2):
            _cut(stream, position + (2 * late - 1) * EARLY_LATE * spacing, search.starts, rows[late])
        position += timing_step(rows[0], rows[1], known) * spacing
    _cut(stream, position, search.starts, rows[0])
    lock.found = fit_lock(rows[0], known, search.starts, frequency, search.gains, lock) > _THRESHOLD
    lock.position = position


@inner_kernel
def _derotate(rows: Array, starts: Array, lock: Any, ramp: Array) -> None:
    phase = 2 * np.pi * lock.frequency * lock.time - lock.phase
    _rotate(rows, starts, -lock.frequency, phase, 1 / lock.amplitude, ramp)


@inner_kernel
def _receive(stream: tuple[Any, ...], origin: float, search: _SearchPlan, slots: _FrameSlots) -> None:
    """Lock on each slot, and cut the data symbols of those found, without their frequency, phase and amplitude."""
    locks, data = slots.locks, slots.data
    for slot in range(len(locks)):
        _lock(stream, origin + slots.starts[slot] * stream[3], slots.known[slot], search, locks[slot])
    if slots.period:
        share_frequency(locks, data.shape[2] // 2, slots.period)
    for slot in range(len(locks)):
        if locks[slot].found:
            _cut(stream, locks[slot].position, slots.data_starts, data[slot])
            _derotate(data[slot], slots.data_starts, locks[slot], search.ramp)


@inner_kernel
def _receive_aligned(sync_rows: Array, sums: Array, search: _SearchPlan, slots: _FrameSlots) -> None:
    """The same, where the sync symbols and the data have been cut already."""
    locks, data = slots.locks, slots.data
    for slot in range(len(locks)):
        _, frequency = _acquire(sync_rows[slot : slot + 1], slots.known[slot], search, sums)
        fit_lock(sync_rows[slot], slots.known[slot], search.starts, frequency, search.gains, locks[slot])
        locks[slot].found = True
    if slots.period:
        share_frequency(locks, data.shape[2] // 2, slots.period)
    for slot in range(len(locks)):
        _derotate(data[slot], slots.data_starts, locks[slot], search.ramp)


class DownlinkSync:
    """Receives slots that have known symbols in `sync_rows` and data in `data_rows`.

    Args:
        waveform: the waveform.
        sync_rows: symbol numbers. Uneven spacing keeps the frequency unambiguous.
        data_rows: symbol numbers.
        reach: how far from where it is expected a slot may be, in AFDM samples.
        max_offset: the largest frequency error, in subcarrier spacings.
        slot_starts: the time from the first slot to each, in AFDM samples.
        period: for slots that are too short to show their frequency alone, the time from one to the next.
    """

    def __init__(
        self,
        waveform: Waveform,
        sync_rows: Array,
        data_rows: Array,
        reach: int,
        max_offset: float,
        slot_starts: Sequence[int] = (0,),
        period: int = 0,
    ) -> None:
        n, count = waveform.n, len(slot_starts)
        self._n, self._sync_rows, self._data_rows = n, sync_rows, data_rows
        sync_starts, data_starts = (rows * float(waveform.length) + waveform.prefix for rows in (sync_rows, data_rows))
        self._search = _plan_search(n, sync_starts, reach, max_offset)
        self._daft = SimdDaft(waveform, prefix=False)
        self._known, self._data = (np.zeros((count * len(rows), n), np.complex64) for rows in (sync_rows, data_rows))
        self._all_known, self._all_data = np.arange(len(self._known)), np.arange(len(self._data))
        known, data = self._known.reshape(count, -1, n), self._data.reshape(count, -1, n)
        self._slots = _FrameSlots(
            np.array(slot_starts, float), period, data_starts, known, np.zeros(count, LOCK_RECORD), data
        )

    def receive(self, baseband: Baseband, position: float, sync: Array) -> tuple[list[Lock], Array]:
        """Lock on the slots whose first is near `position`, and whose sync symbols are `sync` (slots, symbols, n).

        Returns a lock for each, and their data at about unit amplitude, (slots · data symbols, n). The rows of a
        slot that was not found mean nothing.
        """
        stream = baseband.branches[0], baseband.taps, baseband.count, baseband.spacing
        self._expect(sync)
        _receive(stream, float(position - baseband.first), self._search, self._slots)
        return self._result()

    def receive_aligned(self, slots: Array, sync: Array) -> tuple[list[Lock], Array]:
        """The same for `slots` (slots, symbols, prefix + n) whose timing is known. It finds every one."""
        bodies = slots[..., -self._n :].astype(np.complex64)
        sums = np.zeros((1, self._search.sums.shape[1], 1), np.complex64)
        self._expect(sync)
        bodies.take(self._data_rows, axis=1, out=self._slots.data)
        _receive_aligned(bodies.take(self._sync_rows, axis=1), sums, self._search, self._slots)
        return self._result()

    def _expect(self, sync: Array) -> None:
        self._daft.modulate_into(self._known, self._all_known, sync.reshape(self._known.shape))

    def _result(self) -> tuple[list[Lock], Array]:
        return list(map(Lock._make, self._slots.locks.tolist())), self._daft.demodulate(self._data, self._all_data)


def _plan_search(n: int, starts: Array, reach: int, max_offset: float) -> _SearchPlan:
    # Blocks short enough that the largest offset rotates each by well under half a cycle.
    blocks = min(max(2, math.ceil(4 * max_offset)), n // 4)
    block_starts = np.add.outer(starts, np.arange(blocks) * (n // blocks)).ravel()
    # Short blocks respond to any energy. So with many, the lag is the best over whole symbols, at any offset.
    combiners = np.fft.fft(np.eye(blocks), 2 * blocks) if blocks > 2 else np.ones((1, 1))
    steps = math.ceil(max_offset / n * 6 * (np.ptp(starts) + n))
    frequencies = np.linspace(-max_offset / n, max_offset / n, 2 * steps + 1)
    return _SearchPlan(
        starts,
        len(combiners),
        pack_columns(combiners, np.float32),
        frequencies,
        pack_columns(np.exp(-2j * np.pi * np.outer(block_starts, frequencies)), np.float32),
        np.zeros((2, len(starts), n + 2 * reach), np.complex64),
        np.zeros((2, len(starts), n), np.complex64),
        np.zeros((2, len(block_starts), 2 * reach + 1), np.complex64),
        np.zeros(len(starts), complex),
        np.zeros(n, np.complex64),
    )
