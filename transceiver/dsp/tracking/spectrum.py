"""The statistics of a channel in time: its Doppler spectrum, and the likelihood of snapshots under one.

The model is that of `whitening`. Only the phase between a slot's pilots tells aliases apart, and any two of them can
stand in for a third. So a fit admits only the alias that explains most on some tap.
"""

import cmath
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, lane, load
from transceiver.dsp.tracking.slot_grid import OVERSAMPLING, SlotGrid, at_line, lane_blocks, sum_over_slots
from transceiver.dsp.tracking.whitening import Whitener, solve

# A line that adds less than this to the energy of the strongest mode's snapshots, over one's noise, is dropped.
_NEGLIGIBLE = 0.02
# A new line must explain this many times what the model expects at its Doppler.
_BIRTH = 5.0
# A fit starts from the parts of each tap's periodogram that are over this share of its peak, and this times the noise.
_SIDELOBES, _ABOVE_NOISE = 0.02, 12.0
_INITIAL_JITTER, _MIN_JITTER = 1e-3, 1e-6
_ITERATIONS, _BIRTHS_AT = 6, 2
# To be followed, an earlier fit is spread over this many lines, and gets so many updates.
_FOLLOWING_WIDTH, _FOLLOWING_ITERATIONS = 0.6, 2
# A rate is taken only for a ray with this share of the power, and only if it bends the phase by this many cycles.
_DOMINANT, _MIN_BEND = 0.97, 0.015
# A parabola goes through any three snapshots.
_MIN_FOR_RATE = 4


@cache
def _gaussian(deviation: float) -> Array:
    reach = math.ceil(3 * deviation)
    shape = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return shape / shape.sum()


class Spectrum(NamedTuple):
    """`shares` are those of the channel's power on each line of a grid, and `jitter` is the share that is white."""

    shares: Array
    jitter: float

    def mixed(self, other: "Spectrum", weight: float) -> "Spectrum":
        """With `weight` of the `other`."""
        shares = self.shares + weight * (other.shares - self.shares)
        return Spectrum(shares, self.jitter + weight * (other.jitter - self.jitter))

    def widened(self, lines: float) -> "Spectrum":
        """Each line spread over a Gaussian with a deviation of so many `lines`."""
        reach = len(shape := _gaussian(lines)) // 2
        return Spectrum(np.convolve(self.shares, shape)[reach:-reach], self.jitter)

    def significant(self, strength: float) -> Array:
        """The numbers of the lines that matter, if the strongest mode's snapshots have the energy `strength`."""
        lines = (self.shares >= _NEGLIGIBLE / strength).nonzero()[0]
        return lines if len(lines) else np.array([self.shares.argmax()])


@inner_kernel
def _best_aliases(sums: Array, within: Array, peaks: Array, lines: Array) -> None:
    """The periodogram's highest value in each bin and lane, and the line that has it, both (bins, LANES)."""
    for line in range(len(within)):
        value, at = at_line(sums, within, line), line % len(sums)
        level = (value * value.conjugate()).real * (1 / (within[line, 0].real ** 2 + within[line, 0].imag ** 2))
        for j in range(LANES):
            better = line == at or lane(level, j) > peaks[at, j]
            peaks[at, j] = lane(level, j) if better else peaks[at, j]
            lines[at, j] = line if better else lines[at, j]


@inner_kernel
def _weighted(values: Any, powers: Array) -> float:
    """Σ λ · `values` over the modes."""
    total = 1e-300
    for j in range(LANES):
        total += max(lane(values, j), 0.0) * powers[0, 0, j]
    return total


@inner_kernel
def _update_lines(seen: Array, lags: Array, within: Array, powers: Array, lines: Array, old: Array, out: Array) -> None:
    """MacKay's update of the shares `old` of these `lines`, into the first row of `out`.

    The next rows get its factor, which is Σ λ |aᴴ C⁻¹ y|² over what the model expects of that, and the latter.
    """
    for line in lines:
        found = expected = load(powers, 0).real * 0.0
        for antenna in range(len(seen)):
            value = at_line(seen[antenna], within, line)
            found += (value * value.conjugate()).real
        for pilot in range(len(lags)):
            expected += (at_line(lags[pilot], within, line) * within[line, pilot]).real
        out[2, line] = _weighted(expected, powers) * len(seen)
        out[1, line] = _weighted(found, powers) / out[2, line]
        out[0, line] = min(old[line] * out[1, line], 1.0)


@inner_kernel
def _jitter_factor(solved: Array, size: int, lags: Array, powers: Array) -> float:
    """The same factor for the part that is white."""
    found = expected = load(powers, 0).real * 0.0
    for antenna in range(len(solved)):
        for k in range(size):
            found += (load(solved[antenna], k) * load(solved[antenna], k).conjugate()).real
        for pilot in range(len(lags)):
            expected += load(lags[pilot], pilot).real
    return _weighted(found, powers) / _weighted(expected, powers)


class SpectrumFitter:
    """For the snapshots that `grid` has, at so many `antennas`.

    Its methods take the strongest modes' snapshots as `modes`, lane blocks (antennas, snapshots), and their `powers`
    as a lane array. They overwrite the `whitener`.

    Attributes:
        surprise: the largest mode's misfit at the last `log_likelihood`, over what its spectrum expects.
    """

    def __init__(self, grid: SlotGrid, whitener: Whitener, antennas: int) -> None:
        self._grid, self._whitener, self.surprise = grid, whitener, 0.0
        self._all_lines, self._all_lags = np.arange(len(grid.doppler)), np.arange(grid.max_age)
        self._columns, self._solved = lane_blocks(1, grid.size), lane_blocks(antennas, grid.size + 1)
        self._lags = lane_blocks(grid.pilots, grid.max_age * grid.pilots)
        self._sums, self._lag_sums = np.split(lane_blocks(antennas + grid.pilots, grid.bins, grid.pilots), [antennas])
        self._peaks, self._peak_lines = np.zeros((grid.bins, LANES)), np.zeros((grid.bins, LANES), np.int64)

    def log_likelihood(self, spectrum: Spectrum, modes: Array, powers: Array) -> float:
        """Less a constant."""
        self._solve(spectrum, modes, powers)
        misfits = self._solved[:, len(self._grid.times), 0].sum(axis=0).tolist()
        self.surprise = max(misfits) / (len(modes) * len(self._grid.times))
        return -len(modes) * self._whitener.log_determinant() - sum(misfits)

    def doppler_rate(self, mode: Array) -> float:
        """Of a ray that dominates one `mode` (snapshots,), as when a train passes a mast. Otherwise 0."""
        least = _DOMINANT * len(mode) * energy(mode)
        if len(mode) < _MIN_FOR_RATE or not abs(mode).sum() ** 2 > least:
            return 0.0
        times = self._grid.times - self._grid.times.sum() / len(mode)
        steps, gaps, phase = mode[1:] * mode[:-1].conj(), times[1:] - times[:-1], np.zeros(len(mode))
        # The closest snapshots give the Doppler well enough to unwrap the phase between the others.
        speed = cmath.phase(steps @ (gaps < 1.001 * (gap := gaps.min()))) / gap
        np.angle(steps * np.exp(-1j * speed * gaps)).cumsum(out=phase[1:])
        # The square of time, less its parts along a straight line.
        square, span = times * times, times @ times
        curve = square - span / len(mode) - (square @ times / span) * times
        bend = float(phase @ curve / (curve @ curve))
        fitted = bend * curve + (phase @ times / span + speed) * times
        dominant = abs(mode @ np.exp(-1j * fitted)) ** 2 > least
        return bend / np.pi if dominant and abs(bend) * square[-1] > 2 * np.pi * _MIN_BEND else 0.0

    def fit(self, taps: Array, modes: Array, powers: Array) -> Spectrum:
        """A sparse spectrum of high likelihood, by MacKay's updates. `taps` (snapshots, taps) have unit noise."""
        spectrum = Spectrum(self._first_guess(taps), _INITIAL_JITTER)
        for iteration in range(_ITERATIONS):
            spectrum = self.updated(spectrum, modes, powers, iteration == _BIRTHS_AT)
        return spectrum

    def follow(self, fit: Spectrum, modes: Array, powers: Array) -> Spectrum:
        """The same from an earlier `fit`, whose lines may have moved a little."""
        fit = fit.widened(_FOLLOWING_WIDTH)
        for _ in range(_FOLLOWING_ITERATIONS):
            fit = self.updated(fit, modes, powers)
        return fit

    def _first_guess(self, taps: Array) -> Array:
        # The taper keeps one ray's sidelobes from passing for the aliases of another.
        taper = np.sin(np.arange(1, len(taps) + 1) * (np.pi / (len(taps) + 1))) ** 2
        energies = power(taps).sum(axis=0)
        tapered = taps[:, energies >= min(len(taps) + _ABOVE_NOISE, energies.max())] * taper[:, None]
        peaks, lines = self._periodogram(tapered)
        tops = peaks.max(axis=0)
        kept = peaks >= np.maximum(_SIDELOBES * tops, min(_ABOVE_NOISE * (taper @ taper), tops.max()))
        shares = np.bincount(lines[kept], peaks[kept], len(self._all_lines))
        return shares / (shares.sum() + 1e-300)

    def updated(self, spectrum: Spectrum, modes: Array, powers: Array, births: bool = False) -> Spectrum:
        """One of MacKay's updates. With `births`, it also adds the lines that the snapshots call for."""
        grid, lines = self._grid, self._solve(spectrum, modes, powers)
        tried = self._all_lines if births else lines
        self._whitener.sum_by_lag(self._lags)
        sum_over_slots(self._solved, grid.ages, grid.turns, tried, self._sums)
        sum_over_slots(self._lags, self._all_lags[: grid.ages[0] + 1], grid.turns, tried, self._lag_sums)
        updated = np.zeros((3, len(self._all_lines)))
        _update_lines(self._sums, self._lag_sums, grid.within, powers, tried, spectrum.shares, updated)
        shares = updated[0]
        if births and (factors := updated[1]).max() > _BIRTH:
            # The likelihood of one more line peaks at this share (Tipping and Faul, 2003).
            born = np.maximum(factors * self._beats_its_aliases(factors) - _BIRTH, 0) / updated[2]
            # Beside a line that is there, a new one takes that line's alias.
            born *= self._beats_its_aliases(Spectrum(shares, 0.0).widened(OVERSAMPLING).shares + born)
            shares = np.minimum(shares + born, 1.0)
        jitter = spectrum.jitter * _jitter_factor(self._solved, len(grid.times), self._lags, powers)
        return Spectrum(shares, min(max(jitter, _MIN_JITTER), 1.0))

    def _solve(self, spectrum: Spectrum, modes: Array, powers: Array) -> Array:
        """Leave C⁻¹ y in `_solved`, and return the lines that C is made of."""
        size = len(self._grid.times)
        lines = spectrum.significant(size * powers[0, 0, 0])
        self._whitener.factor(lines, *spectrum, powers)
        solve(self._whitener.rows, size, modes, self._solved)
        return lines

    def _periodogram(self, columns: Array) -> tuple[Array, Array]:
        """Of each column of snapshots, the best alias in each bin: its power and its line, both (bins, columns)."""
        grid, bins = self._grid, min(self._grid.bins, len(self._all_lines))
        peaks, lines = np.empty((bins, columns.shape[1])), np.empty((bins, columns.shape[1]), np.int64)
        for first in range(0, columns.shape[1], LANES):
            group = slice(first, first + LANES)
            size, count = (part := columns[:, group]).shape
            self._columns[0, :size, 0, :count], self._columns[0, :size, 1, :count] = part.real, part.imag
            sum_over_slots(self._columns, grid.ages, grid.turns, self._all_lines, self._sums)
            _best_aliases(self._sums[0], grid.within, self._peaks, self._peak_lines)
            peaks[:, group], lines[:, group] = self._peaks[:bins, :count], self._peak_lines[:bins, :count]
        return peaks, lines

    def _beats_its_aliases(self, scores: Array) -> Array:
        """For each line, whether none of its aliases has a higher score."""
        by_bin = np.zeros((-(-len(scores) // self._grid.bins), self._grid.bins))
        by_bin.ravel()[: len(scores)] = scores
        return (by_bin == by_bin.max(axis=0)).ravel()[: len(scores)]
