"""The Wiener filter of the recursive tracker: from the snapshots in memory to the channel over any stretch of time.

Line q of the spectrum gets the gain p_q · λ_m · a_qᴴ C⁻¹ y_m in mode m, as in `whitening`. Over a short time, a few of
those lines stand for them all. Times are in units of N samples, from the newest slot's start.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, lane, load, store
from transceiver.dsp.tracking.path_model import phasor_of
from transceiver.dsp.tracking.slot_grid import SlotGrid, lane_blocks
from transceiver.dsp.tracking.spectrum import Spectrum
from transceiver.dsp.tracking.whitening import Whitener, solve

# A prediction's error is taken at these places in its stretch of time.
_PROBES = 0.2, 0.8
# The few lines may add this share to the expected error, or this share of the noise on a subcarrier.
_ADDED_ERROR, _ADDED_NOISE = 0.03, 0.002
_MAX_LINES = 96

Stretch = tuple[int, int]
"""From one sample to another."""


class Span(NamedTuple):
    """What gives the channel over one stretch of time.

    Attributes:
        doppler: of the few lines that stand for the channel there.
        filters: each group of modes, and the conjugate weights that give them as lane blocks (lines, snapshots).
        error: the expected error power there at one antenna.
        probes: the times at which that is taken.
    """

    doppler: Array
    filters: list[tuple["ModeGroup", Array]]
    error: float
    probes: tuple[float, float]


@inner_kernel
def _project(ring: Array, oldest: int, times: Array, rate: float, since: float, to_modes: Array, out: Array) -> None:
    """The modes (antennas, snapshots) of the taps in `ring`, with the Doppler `rate` taken out."""
    slots, pilots, antennas, width = ring.shape
    for k in range(len(times)):
        slot, phase = (oldest + k // pilots) % slots, -np.pi * rate * (times[k] + since) ** 2
        phasor = complex(math.cos(phase), math.sin(phase)) if rate else 1 + 0j
        for antenna in range(antennas):
            taps = ring[slot, k % pilots, antenna]
            total = load(to_modes, 0) * taps[0]
            for tap in range(1, width):
                total += load(to_modes, tap) * taps[tap]
            store(out[antenna], k, total * phasor)


@inner_kernel
def _add_taps(filters: Array, values: Array, antenna: int, phase: float, to_taps: Array, out: Array) -> None:
    """Add one group of modes at one antenna to `out` (lines, width), turned by `phase`."""
    phasor, modes = complex(math.cos(phase), math.sin(phase)), values[antenna]
    for line in range(len(out)):
        weights, taps, gains = filters[line], out[line], load(modes, 0) * 0.0
        for k in range(len(weights) - 1):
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
    """Choose the Dopplers of lines that fit all others to within `tolerance` of the power, and return their count.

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
        chosen[count], scale = doppler[best], 1 / math.sqrt(left[best])
        for q in range(size):
            angle = np.pi * (doppler[q] - doppler[best]) * duration + 1e-30
            overlap = math.sin(angle) / angle
            for earlier in range(count):
                overlap -= weights[earlier, q] * weights[earlier, best]
            weights[count, q] = overlap * scale
            left[q] -= weights[count, q] ** 2
        count += 1
    for row in range(count - 1, -1, -1):
        for later in range(count - 1, row - 1, -1):
            at = 0
            while doppler[at] != chosen[later]:
                at += 1
            # A later line's part is taken out of the row, which is then scaled to 1 on its own line.
            factor = weights[row, at] if later > row else 1 - 1 / weights[row, at]
            for q in range(size):
                weights[row, q] -= factor * weights[later, q]
    return count


@inner_kernel
def _coefficients(
    doppler: Array, shares: Array, few: Array, weights: Array, early: float, late: float, out: Array
) -> None:
    """Rows that A turns into the snapshots' covariance with the channel at two times, and with the `few` lines."""
    middle = (early + late) / 2
    for q in range(len(doppler)):
        at_middle, turn = phasor_of(-doppler[q] * middle) * shares[q], phasor_of(doppler[q] * (late - middle))
        out[0, q], out[1, q] = at_middle * turn, at_middle * turn.conjugate()
    for line in range(len(few)):
        for q in range(len(doppler)):
            out[2 + line, q] = phasor_of((few[line] - doppler[q]) * middle) * (shares[q] * weights[line, q])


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

    def project(self, ring: Array, oldest: int, rate: float, since: float) -> Array:
        """Returns the `values` of the taps in `ring` (slots, pilots, antennas, width), from its row `oldest` on.

        They are freed of a Doppler `rate`, and keep the Dopplers that they had the time `since` before time 0.
        """
        _project(ring, oldest, self._grid.times, rate, since, self._to_modes, self.values)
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

    def errors(self, solved: Array, total_share: float) -> Array:
        """Σ λ (1 − λ cᴴ C⁻¹ c) for each row that was `solved`: the error where c is the channel's covariance."""
        powers = self.powers[0, 0]
        return np.maximum(total_share - solved[:, -1, 0] * powers, 0) @ powers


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
        self._spans, self._asked = dict[Stretch, Span](), set[Stretch]()
        self.power = self._noise = self._rate = self._since = 0.0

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

    def expect(self, start: int, stop: int) -> None:
        """Have the next `set_spectrum` prepare for this stretch of time."""
        self._asked.add((start, stop))

    def factor(self) -> None:
        """Call it when the grid's ages have changed."""
        for group in self._groups:
            group.whitener.factor(self._lines, *self._spectrum, group.powers)
        errors = [self._spans[each].error if each in self._spans else 0.0 for each in self._asked]
        self._spans = self._make_spans(list(self._asked), errors) if errors else {}

    def filter(self, ring: Array, oldest: int, rate: float, since: float) -> None:
        """Take the snapshots, as `ModeGroup.project` does."""
        self._rate, self._since = rate, since
        for group in self._groups:
            group.project(ring, oldest, rate, since)

    def channels(self, start: int, stop: int) -> tuple[list[TapChannel], Span]:
        """The channel at each antenna between two samples."""
        self._asked.add(stretch := (start, stop))
        if (span := self._spans.get(stretch)) is None:
            span = self._spans[stretch] = self._make_spans([stretch], [0.0])[stretch]
        doppler, phase, channels = span.doppler, 0.0, []
        if rate := self._rate:
            since = self._since + (middle := (start + stop) / (2 * self._n))
            doppler, phase = doppler + rate * since, np.pi * rate * since * (since - 2 * middle)
        for antenna in range(self._antennas):
            taps = np.zeros((len(doppler), self._width), np.complex128)
            for group, weights in span.filters:
                _add_taps(weights, group.values, antenna, phase, group.to_taps, taps)
            channels.append(TapChannel(doppler, taps, 0))
        return channels, span

    def _make_spans(self, stretches: list[Stretch], errors: list[float]) -> dict[Stretch, Span]:
        """Each has as few lines as an error of about its entry in `errors` allows.

        The snapshots' covariance with the channel at a time t is c = A · (p · exp(−j2πνt)), and its filter is C⁻¹ c.
        """
        grid, lines, (shares, _) = self._grid, self._lines, self._spectrum
        doppler, shares, most = grid.doppler[lines], shares[lines], min(len(lines), _MAX_LINES)
        chosen, work = np.empty((len(stretches), most)), np.empty((most + 1, len(lines)))
        rows, ends = np.empty((len(stretches) * (most + 2), len(lines)), complex), [0]
        probes = [[(start + (stop - start) * at) / self._n for at in _PROBES] for start, stop in stretches]
        for (start, stop), (early, late), error, few in zip(stretches, probes, errors, chosen, strict=True):
            tolerance = max(_ADDED_ERROR * error, _ADDED_NOISE * self._n * self._noise) / self.power
            count = _choose_lines(doppler, (stop - start) / self._n, shares, tolerance, few, work, work[-1])
            _coefficients(doppler, shares, few[:count], work, early, late, rows[ends[-1] :])
            ends.append(ends[-1] + count + 2)
        cross = rows[: ends[-1]] @ grid.steering(lines)
        solved, total, spans = [group.solve(cross) for group in self._groups], float(shares.sum()), {}
        left = np.sum([group.errors(own, total) for group, own in zip(self._groups, solved, strict=True)], axis=0)
        for index, (first, stop) in enumerate(pairwise(ends)):
            filters = [(group, own[first + 2 : stop]) for group, own in zip(self._groups, solved, strict=True)]
            error, (early, late) = float(left[first] + left[first + 1]) * self._noise / 2, probes[index]
            spans[stretches[index]] = Span(chosen[index, : stop - first - 2], filters, error, (early, late))
        return spans
