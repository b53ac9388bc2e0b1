"""All that the UE does to the downlink: fractional timing, frequency and one phase, then the DAFT.

The sync symbols arrive precoded, so they look as if there were no channel. Nothing here estimates one.
"""

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.sync.correlation import correlate
from transceiver.dsp.waveform.afdm import Waveform

# The search covers about a thousand cells, so noise exceeds this in about one frame in a million.
_THRESHOLD = 22.0
# The early and late sampling offset of the timing detector, in samples.
_EARLY_LATE = 0.02


class Lock(NamedTuple):
    """What the sync symbols of one burst show. Times are in AFDM samples from its start.

    Attributes:
        position: of the burst's first sample, in radio samples.
        frequency: in cycles per AFDM sample.
        time, phase: the middle of the sync symbols, and the phase there.
        error_power: their error vector's power, over theirs.
        half_turn: how far their phase turns from the first half of a symbol to the second, as a phasor.
        half_symbol: the time between those.
    """

    position: float
    frequency: float
    time: float
    phase: float
    amplitude: float
    error_power: float
    half_turn: complex
    half_symbol: int


def common_frequency(locks: Sequence[Lock | None], period: int) -> float:
    """Of bursts that are `period` samples apart, and have too few sync symbols to show it alone.

    The turn within each sync symbol gives it roughly. The turn from burst to burst is far more precise, and is used
    if the first leaves no doubt about its whole cycles.
    """
    found = [lock for lock in locks if lock]
    turns = np.array([lock.half_turn for lock in found])
    total, per_radian = complex(turns.sum()), 1 / (2 * np.pi * found[0].half_symbol)
    coarse = cmath.phase(total) * per_radian
    uncertainty = per_radian * math.sqrt(energy((turns * total.conjugate()).imag)) / (abs(total) ** 2 + 1e-300)
    steps = [cmath.rect(a.amplitude * b.amplitude, b.phase - a.phase) for a, b in pairwise(locks) if a and b]
    if len(steps) < 3 or uncertainty * period > 0.2:
        return coarse
    fine = cmath.phase(sum(steps)) / (2 * np.pi)
    return (fine + round(coarse * period - fine)) / period


@kernel
def _best_cell(sums: Array, steering: Array) -> tuple[int, int, int]:
    """The sampling phase and lag at which `sums` (phases, blocks, lags) is largest, and the best frequency there."""
    peak, half, lag, frequency = -1.0, 0, 0, 0
    for h in range(len(sums)):
        for i in range(sums.shape[2]):
            total = 0.0
            for block in range(sums.shape[1]):
                total += sums[h, block, i].real ** 2 + sums[h, block, i].imag ** 2
            if total > peak:
                peak, half, lag = total, h, i
    peak = -1.0
    for f in range(len(steering)):
        coherent = np.complex64(0)
        for block in range(sums.shape[1]):
            coherent += steering[f, block] * sums[half, block, lag]
        if coherent.real**2 + coherent.imag**2 > peak:
            peak, frequency = float(coherent.real**2 + coherent.imag**2), f
    return half, lag, frequency


@kernel
def _rotate(rows: Array, starts: Array, frequency: float, phase: float, gain: float) -> None:
    """Multiply rows[k, i] by gain · exp(j(phase + 2π · frequency · (starts[k] + i))), in place."""
    ramp, step = np.empty(rows.shape[1], np.complex64), np.exp(2j * np.pi * frequency)
    phasor = gain + 0j
    for i in range(len(ramp)):
        ramp[i], phasor = phasor, phasor * step
    for k in range(len(rows)):
        at_start = np.complex64(np.exp(1j * (phase + 2 * np.pi * frequency * starts[k])))
        for i in range(len(ramp)):
            rows[k, i] *= at_start * ramp[i]


@kernel
def _gain(row: Array, known: Array) -> complex:
    total = 0j
    for i in range(len(known)):
        total += row[i] * known[i].conjugate()
    return total / len(known)


@kernel
def _half_turn(rows: Array, known: Array) -> complex:
    half, total = known.shape[1] // 2, 0j
    for k in range(len(known)):
        early, late = _gain(rows[k, :half], known[k, :half]), _gain(rows[k, half:], known[k, half : 2 * half])
        total += late * early.conjugate()
    return total


@kernel
def _timing_step(rows: Array, known: Array) -> float:
    """A Gauss-Newton step to the least error power, from the sync symbols taken a little early and then late.

    The correlation's peak would not do: with fractional delays the band's edges bias it.
    """
    gradient, curvature = 0.0, 1e-30
    for k in range(len(known)):
        early_gain, late_gain = _gain(rows[k], known[k]), _gain(rows[len(known) + k], known[k])
        for i in range(known.shape[1]):
            early, late = rows[k, i] - early_gain * known[k, i], rows[len(known) + k, i] - late_gain * known[k, i]
            gradient += ((late - early).conjugate() * (early + late)).real
            curvature += ((late - early).conjugate() * (late - early)).real
    return min(max(-_EARLY_LATE * gradient / curvature, -0.3), 0.3)


@kernel
def _fit_phase_ramp(rows: Array, known: Array, starts: Array) -> tuple[float, float, float, float, float]:
    """From the sync symbols: the lock's score, their mean amplitude and power, and their phases' slope and start."""
    (count, n), gains = known.shape, np.empty(len(known), np.complex128)
    total, amplitude, weight, middle = 0j, 0.0, 1e-30, 0.0
    for k in range(count):
        gains[k] = _gain(rows[k], known[k])
        total, amplitude = total + gains[k], amplitude + abs(gains[k]) / count
        weight, middle = weight + abs(gains[k]) ** 2, middle + abs(gains[k]) ** 2 * starts[k]
    middle /= weight
    mean_angle, moment, time_spread = 0.0, 0.0, 1e-30
    for k in range(count):
        relative, from_middle = gains[k] * total.conjugate(), starts[k] - middle
        angle = abs(gains[k]) ** 2 * np.arctan2(relative.imag, relative.real)
        mean_angle += angle / weight
        moment += angle * from_middle
        time_spread += (abs(gains[k]) * from_middle) ** 2
    # Each gain is the mean over its symbol, so its phase belongs to the symbol's middle.
    phase = np.arctan2(total.imag, total.real) + mean_angle - moment / time_spread * (middle + n / 2)
    return abs(total * n) ** 2, amplitude, weight * n, moment / time_spread / (2 * np.pi), phase


class DownlinkSync:
    """Locks on a burst that has known symbols in `sync_rows` and data in `data_rows`.

    Args:
        waveform: the waveform.
        sync_rows: symbol numbers. Uneven spacing keeps the frequency unambiguous.
        data_rows: symbol numbers.
        reach: how far from where it is expected the burst may be, in AFDM samples.
        max_offset: the largest frequency error, in subcarrier spacings.
    """

    def __init__(self, waveform: Waveform, sync_rows: Array, data_rows: Array, reach: int, max_offset: float) -> None:
        self._waveform, self._reach, self._sync_rows, self._data_rows = waveform, reach, sync_rows, data_rows
        n = waveform.n
        self._sync_starts = sync_rows * waveform.length + waveform.prefix
        self._data_starts, self._middle = data_rows * waveform.length, float(self._sync_starts.mean()) + n / 2
        # Blocks short enough that the largest offset rotates each by well under half a cycle.
        self._blocks = min(max(2, int(np.ceil(4 * max_offset))), n // 4)
        self._block = n // self._blocks
        self._block_starts = np.add.outer(self._sync_starts, np.arange(self._blocks) * self._block).ravel()
        steps = int(np.ceil(max_offset / n * 6 * (np.ptp(self._sync_starts) + n)))
        self._frequencies = np.linspace(-max_offset / n, max_offset / n, 2 * steps + 1)
        self._steering = np.exp(-2j * np.pi * np.outer(self._frequencies, self._block_starts)).astype(np.complex64)
        self._search_starts = np.add.outer([0, 0.5], self._block_starts - reach).ravel()
        self._early_late_starts = np.add.outer([-_EARLY_LATE, _EARLY_LATE], self._sync_starts).ravel()

    def lock(self, baseband: Baseband, position: float, sync: Array) -> Lock | None:
        """Lock on the burst near `position` whose sync symbols are `sync` (len(sync_rows), n)."""
        waveform, known = self._waveform, self._samples_of(sync)
        blocks = baseband.rows(position, self._search_starts, self._block + 2 * self._reach)
        lag, frequency = self._search(blocks, known)
        lag -= self._reach
        for _ in range(2):
            early_late = baseband.rows(position + lag * baseband.spacing, self._early_late_starts, waveform.n)
            lag += _timing_step(early_late, known)
        position += lag * baseband.spacing
        lock, score = self._fit(baseband.rows(position, self._sync_starts, waveform.n), known, position, frequency)
        return lock if score > _THRESHOLD else None

    def lock_aligned(self, symbols: Array, sync: Array) -> Lock:
        """The same for a burst (symbols, prefix + n) whose timing is known. It always locks."""
        received, known = symbols[self._sync_rows, self._waveform.prefix :].astype(np.complex64), self._samples_of(sync)
        _, frequency = self._search(self._blocks_of(received), known)
        return self._fit(received, known, 0.0, frequency)[0]

    def data_symbols(self, baseband: Baseband, lock: Lock) -> Array:
        """Their samples, (data symbols, prefix + n)."""
        return baseband.rows(lock.position, self._data_starts, self._waveform.length)

    def demodulate(self, rows: Array, lock: Lock) -> Array:
        """The values of the data symbols `rows`, (data symbols, n), at about unit amplitude. It may change `rows`."""
        rows, phase = np.asarray(rows, np.complex64), lock.phase - 2 * np.pi * lock.frequency * lock.time
        _rotate(rows, self._data_starts, -lock.frequency, -phase, 1 / lock.amplitude)
        return self._waveform.demodulate(rows)

    def _fit(self, received: Array, known: Array, position: float, frequency: float) -> tuple[Lock, float]:
        """From the sync symbols, and what they should be at `frequency`. Also returns the lock's score."""
        score, amplitude, sync_energy, slope, phase = _fit_phase_ramp(received, known, self._sync_starts)
        total, frequency, half = energy(received) + 1e-300, frequency + slope, self._waveform.n // 2
        phase, error_power = phase + 2 * np.pi * frequency * self._middle, max(total / sync_energy - 1, 0.0)
        turn = _half_turn(received, known)
        return Lock(position, frequency, self._middle, phase, amplitude, error_power, turn, half), score / total

    def _samples_of(self, sync: Array) -> Array:
        return self._waveform.modulate(sync)[:, self._waveform.prefix :].astype(np.complex64)

    def _blocks_of(self, symbols: Array) -> Array:
        return symbols[:, : self._blocks * self._block].reshape(-1, self._block)

    def _search(self, blocks: Array, known: Array) -> tuple[float, float]:
        """The lag in `blocks` to half a sample, then the frequency at that lag in cycles per AFDM sample.

        `known` is shifted to that frequency in place, so that each sync symbol is left with one complex gain.
        """
        sums = correlate(blocks, self._blocks_of(known))
        sums = sums.reshape(-1, len(self._block_starts), sums.shape[-1])
        if self._blocks > 2:
            # Short blocks respond to any energy. So keep only the lag that is best over whole symbols, at any offset.
            by_symbol = sums.reshape(len(sums), len(known), self._blocks, -1)
            scores = power(np.fft.fft(by_symbol, 2 * self._blocks, axis=2)).sum(axis=1).max(axis=1, keepdims=True)
            sums *= scores == scores.max()
        half, lag, cell = _best_cell(sums, self._steering)
        _rotate(known, self._sync_starts, frequency := float(self._frequencies[cell]), 0.0, 1.0)
        return lag + half / 2, frequency
