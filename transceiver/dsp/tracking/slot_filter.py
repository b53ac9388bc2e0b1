"""The Wiener filter of the recursive tracker: from the snapshots in memory to the channel over any stretch of time.

Line q of the spectrum gets the gain p_q · λ_m · a_qᴴ C⁻¹ y_m in mode m, as in `whitening`. Over a short time, a few of
those lines stand for them all. Times are in units of N samples, from the newest slot's start.
"""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, lane, load, store
from transceiver.dsp.tracking.slot_grid import SlotGrid, lane_blocks
from transceiver.dsp.tracking.spectrum import Spectrum
from transceiver.dsp.tracking.whitening import Whitener, solve

PROBES = 0.2, 0.8
"""A prediction's error is taken at these places in its stretch of time."""
# The few lines may add this share to the expected error, or this share of the noise on a subcarrier.
_ADDED_ERROR, _ADDED_NOISE = 0.03, 0.002
_MAX_LINES = 96

Stretch = tuple[float, float]


class Drift(NamedTuple):
    """A Doppler `rate` that all rays share. The spectrum has their Dopplers of the time `since` before time 0."""

    rate: float
    since: float


class _Span(NamedTuple):
    """What gives the channel over one stretch of time.

    Attributes:
        doppler: of the few lines that stand for the channel there.
        filters: for each group of modes, the conjugate weights that give them, as lane blocks (lines, snapshots).
        error: the expected error power there at one antenna.
    """

    doppler: Array
    filters: list[Array]
    error: float


@inner_kernel
def _project(ring: Array, oldest: int, times: Array, rate: float, since: float, to_modes: Array, out: Array) -> None:
    """The modes (antennas, snapshots) of the taps in `ring`, with the Doppler `rate` taken out."""
    slots, pilots, antennas, width = ring.shape
    for k in range(len(times)):
        slot, phase = (oldest + k // pilots) % slots, -np.pi * rate * (times[k] + since) ** 2
        phasor = complex(math.cos(phase), math.sin(phase))
        for antenna in range(antennas):
            taps = ring[slot, k % pilots, antenna]
            total = load(to_modes, 0) * taps[0]
            for tap in range(1, width):
                total += load(to_modes, tap) * taps[tap]
            store(out[antenna], k, total * phasor)


@inner_kernel
def _add_taps(filters: Array, values: Array, size: int, phase: float, to_taps: Array, out: Array) -> None:
    """Add one group of modes to `out` (antennas, lines, width), turned by `phase`."""
    phasor = complex(math.cos(phase), math.sin(phase))
    for antenna in range(len(out)):
        for line in range(out.shape[1]):
            weights, modes, taps = filters[line], values[antenna], out[antenna, line]
            gains = load(weights, 0).conjugate() * load(modes, 0)
            for k in range(1, size):
                gains += load(weights, k).conjugate() * load(modes, k)
            gains = gains * phasor
            for mode in range(len(to_taps)):
                gain = complex(lane(gains.real, mode), lane(gains.imag, mode))
                for tap in range(len(taps)):
                    taps[tap] += gain * to_taps[mode, tap]


@inner_kernel
def _choose_lines(
    doppler: Array, duration: float, shares: Array, tolerance: float, chosen: Array, weights: Array, left: Array
) -> int:
    """Choose lines until they fit all others to within `tolerance` of the power, and return how many there are.

    This is a pivoted Cholesky factorisation of the lines' inner products over the `duration`.
    """
    size, count = len(doppler), 0
    for q in range(size):
        left[q] = 1
    while count < len(chosen):
        best, total = 0, 0.0
        for q in range(size):
            total += shares[q] * left[q]
            best = q if shares[q] * left[q] > shares[best] * left[best] else best
        if count and not (total > tolerance and left[best] > 1e-9):
            break
        chosen[count], scale = best, 1 / math.sqrt(left[best])
        for q in range(size):
            angle = np.pi * (doppler[q] - doppler[best]) * duration + 1e-30
            overlap = math.sin(angle) / angle
            for earlier in range(count):
                overlap -= weights[earlier, q] * weights[earlier, best]
            weights[count, q] = overlap * scale
            left[q] -= weights[count, q] ** 2
        count += 1
    for row in range(count - 1, -1, -1):
        for later in range(row + 1, count):
            factor = weights[row, chosen[later]]
            for q in range(size):
                weights[row, q] -= factor * weights[later, q]
        scale = 1 / weights[row, chosen[row]]
        for q in range(size):
            weights[row, q] *= scale
    return count


class ModeGroup:
    """Up to `LANES` modes, strongest first, which are filtered side by side.

    Attributes:
        powers: a lane array with each one's λ.
        values: their snapshots at the last `project`, in units of the noise, as lane blocks (antennas, snapshots).
    """

    def __init__(self, grid: SlotGrid, width: int, antennas: int) -> None:
        self._grid, self.whitener = grid, Whitener(grid)
        self.powers, self._to_modes, self.to_taps = lane_blocks(1), lane_blocks(width), np.zeros((0, width), complex)
        self.values = lane_blocks(antennas, grid.size)

    def set_modes(self, modes: Array, powers: Array, noise: float) -> None:
        """`modes` are the eigenvectors, (width, modes)."""
        count, scale = len(powers), math.sqrt(noise)
        self.powers[:] = self._to_modes[:] = 0
        self.powers[0, 0, :count] = powers
        self._to_modes[:, 0, :count], self._to_modes[:, 1, :count] = modes.real / scale, modes.imag / -scale
        self.to_taps = np.ascontiguousarray((modes * (powers * scale)).T)

    def move_window(self, shift: Array) -> None:
        """`shift` is the matrix that gives the taps in the new window."""
        self.to_taps, self._to_modes[:] = self.to_taps @ shift.T, np.tensordot(shift, self._to_modes, 1)

    def project(self, ring: Array, oldest: int, drift: Drift) -> Array:
        """Returns the `values` of the taps in `ring` (slots, pilots, antennas, width), from its row `oldest` on."""
        _project(ring, oldest, self._grid.times, drift.rate, drift.since, self._to_modes, self.values)
        return self.values

    def misfit(self) -> float:
        """The mean of yᴴ C⁻¹ y over the `values`. It is 1 for snapshots that are as the statistics expect."""
        size, solved = len(self._grid.times), np.empty((len(self.values), self._grid.size + 1, 2, LANES))
        solve(self.whitener.rows, size, self.values, solved)
        return float(solved[:, size, 0].sum()) / (size * len(solved) * len(self.to_taps))

    def solve(self, columns: Array) -> Array:
        """C⁻¹ c in each mode for each row c of `columns`, as `whitening.solve` gives it."""
        count, size = columns.shape
        values = columns.view(float).repeat(LANES).reshape(count, size, 2, LANES)
        solved = np.empty((count, size + 1, 2, LANES))
        solve(self.whitener.rows, size, values, solved)
        return solved


class SlotFilter:
    """For the snapshots that `grid` has, with `width` taps at each of the `antennas`, and `n` subcarriers.

    Attributes:
        strongest: the group with the strongest modes.
        power: the channel's at one antenna.
    """

    def __init__(self, grid: SlotGrid, n: int, width: int, antennas: int) -> None:
        self._grid, self._n, self._width, self._antennas = grid, n, width, antennas
        self._spare = [ModeGroup(grid, width, antennas) for _ in range(0, width, LANES)]
        self._groups, self.strongest = self._spare[:0], self._spare[0]
        self._spectrum, self._lines = Spectrum(np.zeros(0), 0.0), np.zeros(0, np.int64)
        self._spans, self._asked = dict[Stretch, _Span](), set[Stretch]()
        self.power = self._noise = 0.0

    def set_modes(self, modes: Array, powers: Array, noise: float) -> None:
        """The eigenvectors (width, modes), strongest first, and their powers over the `noise` of a snapshot."""
        self._groups, self._noise = self._spare[: -(-len(powers) // LANES)], noise
        self.power = float(powers.sum()) * noise
        for first, group in zip(range(0, len(powers), LANES), self._groups, strict=True):
            group.set_modes(modes[:, first : first + LANES], powers[first : first + LANES], noise)

    def set_spectrum(self, spectrum: Spectrum) -> None:
        """Call it after `set_modes`. It prepares for the stretches of time that were asked for since the last call."""
        self._spectrum, self._lines = spectrum, spectrum.significant(self._grid.size * self.strongest.powers[0, 0, 0])
        self.factor()
        self._asked.clear()

    def move_window(self, shift: Array) -> None:
        for group in self._groups:
            group.move_window(shift)

    def expect(self, start: float, stop: float) -> None:
        """Have the next `set_spectrum` prepare for this stretch of time."""
        self._asked.add((start, stop))

    def factor(self) -> None:
        """Call it when the grid's ages have changed."""
        for group in self._groups:
            group.whitener.factor(self._lines, *self._spectrum, group.powers)
        self._spans = self._make_spans(list(self._asked))

    def filter(self, ring: Array, oldest: int, drift: Drift) -> None:
        """Take the snapshots, as `ModeGroup.project` does."""
        for group in self._groups:
            group.project(ring, oldest, drift)

    def channels(self, start: float, stop: float, drift: Drift) -> tuple[list[TapChannel], float]:
        """The channel at each antenna between two times, and its expected error power at one."""
        self._asked.add(stretch := (start, stop))
        if stretch not in self._spans:
            self._spans |= self._make_spans([stretch])
        (doppler, filters, error), phase = self._spans[stretch], 0.0
        if drift.rate:
            since = drift.since + (middle := (start + stop) / 2)
            doppler, phase = doppler + drift.rate * since, np.pi * drift.rate * since * (since - 2 * middle)
        taps = np.zeros((self._antennas, len(doppler), self._width), complex)
        for group, weights in zip(self._groups, filters, strict=True):
            _add_taps(weights, group.values, len(self._grid.times), phase, group.to_taps, taps)
        return [TapChannel(doppler, taps[antenna]) for antenna in range(self._antennas)], error

    def _make_spans(self, stretches: list[Stretch]) -> dict[Stretch, _Span]:
        """The snapshots' covariance with the channel at a time t is c = A · (p · exp(−j2πνt)). Each filter is C⁻¹ c."""
        if not stretches:
            return {}
        doppler, shares = self._grid.doppler[self._lines], self._spectrum.shares[self._lines]
        times = np.array([[start + (stop - start) * place for place in (0.5, *PROBES)] for start, stop in stretches])
        at_times, steering = (
            np.exp(times[..., None] * (-2j * np.pi * doppler)) * shares,
            self._grid.steering(self._lines),
        )
        errors = self._errors(at_times[:, 1:].reshape(-1, len(doppler)) @ steering, float(shares.sum()))
        chosen, work, spans = np.empty(_MAX_LINES, np.int64), np.empty((_MAX_LINES + 1, len(doppler))), {}
        for (start, stop), at_middle, error in zip(stretches, at_times[:, 0], errors, strict=True):
            tolerance = max(_ADDED_ERROR * error, _ADDED_NOISE * self._n * self._noise) / self.power
            count = _choose_lines(doppler, stop - start, shares, tolerance, chosen, work, work[-1])
            few = doppler[chosen[:count]]
            cross = (work[:count] * at_middle) @ steering * np.exp(few[:, None] * (1j * np.pi * (start + stop)))
            spans[start, stop] = _Span(few, [group.solve(cross) for group in self._groups], error)
        return spans

    def _errors(self, cross: Array, total_share: float) -> list[float]:
        """The mean of Σ λ (1 − λ cᴴ C⁻¹ c) over each stretch's probes, whose c are the rows of `cross`."""
        errors = sum(
            np.maximum(total_share - group.solve(cross)[:, -1, 0] * group.powers[0, 0], 0) @ group.powers[0, 0]
            for group in self._groups
        )
        return (np.reshape(errors, (-1, len(PROBES))).sum(axis=1) * (self._noise / len(PROBES))).tolist()
