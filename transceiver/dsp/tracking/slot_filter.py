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
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.simd import LANES, lane, load, store
from transceiver.dsp.tracking.path_model import phasor_of
from transceiver.dsp.tracking.slot_grid import SlotGrid, lane_blocks
from transceiver.dsp.tracking.spectrum import Spectrum
from transceiver.dsp.tracking.whitening import Whitener, solve

PROBES = 0.2, 0.8
"""A prediction's error is taken at these places in its stretch of time."""
# The few lines may add this share to the expected error, or this share of the noise on a subcarrier.
_ADDED_ERROR, _ADDED_NOISE = 0.03, 0.002
MAX_LINES = 96

Stretch = tuple[int, int]
"""From one sample to another."""
# How many modes there are, the channel's power at one antenna, and the Doppler rate and time of `ModeGroup.project`.
_FILTER_STATE = np.dtype([("modes", int), ("power", float), ("rate", float), ("since", float)])
# A stretch, its rows in `Spans`, the expected error power there at one antenna, and whether it has been asked for.
_SPAN = np.dtype([("start", int), ("stop", int), ("first", int), ("end", int), ("error", float), ("asked", int)])


class Modes(NamedTuple):
    """The arrays of all `ModeGroup`s, each with the groups on its first axis. `n` is the number of subcarriers."""

    n: int
    state: Array
    to_modes: Array
    to_taps: Array
    values: Array


def empty_modes(grid: SlotGrid, n: int, groups: int, width: int, antennas: int) -> Modes:
    to_taps, values = np.zeros((groups, LANES, width), complex), lane_blocks(groups, antennas, grid.size)
    return Modes(n, np.zeros(1, _FILTER_STATE), lane_blocks(groups, width), to_taps, values)


class Spans(NamedTuple):
    """What gives the channel over some stretches of time, from the snapshots at these `times`.

    Attributes:
        table: a record for each stretch.
        doppler: of the few lines that stand for the channel there, (rows,).
        weights: the conjugate ones that give those lines, as lane blocks (rows, groups, snapshots).
    """

    times: Array
    table: Array
    doppler: Array
    weights: Array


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
def project(modes: Modes, spans: Spans, ring: Array, oldest: int) -> None:
    """`ModeGroup.project` for all groups."""
    state = modes.state[0]
    for group in range(-(-state.modes // LANES)):
        _project(ring, oldest, spans.times, state.rate, state.since, modes.to_modes[group], modes.values[group])


@inner_kernel
def find_span(spans: Spans, start: int, stop: int) -> int:
    """The stretch's number, or −1."""
    for index in range(len(spans.table)):
        span = spans.table[index]
        if span.start == start and span.stop == stop:
            span.asked = 1
            return index
    return -1


@kernel
def lines_of(modes: Modes, spans: Spans, index: int) -> tuple[Array, Array]:
    """The Dopplers (lines,) and taps (antennas, lines, width) of the channel over that stretch."""
    state, span, (_, antennas, _, _, _) = modes.state[0], spans.table[index], modes.values.shape
    middle = (span.start + span.stop) / (2 * modes.n)
    since, doppler = state.since + middle, np.empty(span.end - span.first)
    phasor = phasor_of(state.rate * since * (since / 2 - middle))
    taps = np.zeros((antennas, len(doppler), modes.to_taps.shape[2]), np.complex128)
    for line in range(len(doppler)):
        doppler[line] = spans.doppler[span.first + line] + state.rate * since
        for antenna in range(antennas):
            for group in range(-(-state.modes // LANES)):
                weights, values = spans.weights[span.first + line, group], modes.values[group, antenna]
                to_taps = modes.to_taps[group, : min(state.modes - group * LANES, LANES)]
                _add_taps(weights, values, phasor, to_taps, taps[antenna, line])
    return doppler, taps


@inner_kernel
def _add_taps(weights: Array, values: Array, phasor: complex, to_taps: Array, taps: Array) -> None:
    """Add one group of modes to one line's `taps`."""
    gains = load(values, 0) * 0.0
    for k in range(len(weights) - 1):
        gains += load(weights, k).conjugate() * load(values, k)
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

    def __init__(self, grid: SlotGrid, modes: Modes, index: int) -> None:
        self._grid, self.whitener, self.powers, self._count = grid, Whitener(grid), lane_blocks(1), 0
        self._to_modes, self._to_taps, self.values = modes.to_modes[index], modes.to_taps[index], modes.values[index]

    def set_modes(self, modes: Array, powers: Array, noise: float) -> None:
        """`modes` are the eigenvectors, (width, modes)."""
        self._count, scale = (count := len(powers)), math.sqrt(noise)
        self.powers[:] = self._to_modes[:] = 0
        self.powers[0, 0, :count] = powers
        self._to_modes[:, 0, :count], self._to_modes[:, 1, :count] = modes.real / scale, modes.imag / -scale
        self._to_taps[:count] = (modes * (powers * scale)).T

    def move_window(self, shift: Array) -> None:
        """`shift` is the matrix that gives the taps in the new window."""
        self._to_taps[:], self._to_modes[:] = self._to_taps @ shift.T, np.tensordot(shift, self._to_modes, 1)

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
        return float(solved[:, size, 0].sum()) / (size * len(solved) * self._count)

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
        modes, spans: what the kernels take. `spans` is replaced whenever the filter changes.
        strongest: the group with the strongest modes.
        power: the channel's at one antenna.
    """

    def __init__(self, grid: SlotGrid, n: int, width: int, antennas: int) -> None:
        self._grid, self._n, groups = grid, n, -(-width // LANES)
        self.modes = empty_modes(grid, n, groups, width, antennas)
        self._spare = [ModeGroup(grid, self.modes, index) for index in range(groups)]
        self._groups, self.strongest = self._spare[:0], self._spare[0]
        self._spectrum, self._lines = Spectrum(np.zeros(0), 0.0), np.zeros(0, np.int64)
        self.spans = self._no_spans = Spans(grid.times, np.zeros(0, _SPAN), np.zeros(0), lane_blocks(0, 0, 0))
        # The stretches to prepare for, each with the error that it had.
        self._asked: dict[Stretch, float] = {}
        self._prepared: dict[Stretch, int] = {}
        self.power = self._noise = 0.0

    def set_modes(self, modes: Array, powers: Array, noise: float) -> None:
        """The eigenvectors (width, modes), strongest first, and their powers over the `noise` of a snapshot."""
        self._groups, self._noise = self._spare[: -(-len(powers) // LANES)], noise
        self.power = float(powers.sum()) * noise
        self.modes.state["modes"], self.modes.state["power"] = len(powers), self.power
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
        self._asked.setdefault((start, stop), 0.0)

    def factor(self) -> None:
        """Call it when the grid's ages have changed."""
        for group in self._groups:
            group.whitener.factor(self._lines, *self._spectrum, group.powers)
        for start, stop, _, _, error, asked in self.spans.table.tolist():
            if asked or (start, stop) in self._asked:
                self._asked[start, stop] = error
        self._prepared.clear()
        self.spans = self._make_spans(self._asked) if self._asked else self._no_spans._replace(times=self._grid.times)

    def prepare(self, start: int, stop: int) -> int:
        """The number of this stretch among the `spans`, to which it is added if need be."""
        if (start, stop) in self._prepared:
            return self._prepared[start, stop]
        if (index := find_span(before := self.spans, start, stop)) < 0:
            index, self.spans = len(before.table), self._make_spans({(start, stop): 0.0})
            self.spans.table["asked"] = 1
            if index:
                for bound in ("first", "end"):
                    self.spans.table[bound] += len(before.doppler)
                self.spans = Spans(before.times, *map(np.concatenate, zip(before[1:], self.spans[1:], strict=True)))
        self._prepared[start, stop] = index
        return index

    def channels(self, start: int, stop: int) -> tuple[list[TapChannel], float]:
        """The channel at each antenna between two samples, and the expected error power at one."""
        index = self.prepare(start, stop)
        doppler, taps = lines_of(self.modes, self.spans, index)
        return [TapChannel(doppler, own, 0) for own in taps], self.spans.table["error"].item(index)

    def _make_spans(self, errors: dict[Stretch, float]) -> Spans:
        """Each stretch has as few lines as about its error allows.

        The snapshots' covariance with the channel at a time t is c = A · (p · exp(−j2πνt)), and its filter is C⁻¹ c.
        A stretch's first two rows are those of the probes.
        """
        grid, lines, (shares, _) = self._grid, self._lines, self._spectrum
        doppler, shares, most = grid.doppler[lines], shares[lines], min(len(lines), MAX_LINES)
        chosen, work = np.zeros(len(errors) * (most + 2)), np.empty((most + 1, len(lines)))
        rows, ends = np.empty((len(chosen), len(lines)), complex), [0]
        for (start, stop), error in errors.items():
            few, (early, late) = chosen[ends[-1] + 2 :][:most], probe_times(start, stop, self._n)
            tolerance = max(_ADDED_ERROR * error, _ADDED_NOISE * self._n * self._noise) / self.power
            count = _choose_lines(doppler, (stop - start) / self._n, shares, tolerance, few, work, work[-1])
            _coefficients(doppler, shares, few[:count], work, early, late, rows[ends[-1] :])
            ends.append(ends[-1] + count + 2)
        cross = rows[: ends[-1]] @ grid.steering(lines)
        solved, total = [group.solve(cross) for group in self._groups], float(shares.sum())
        left = np.sum([group.errors(own, total) for group, own in zip(self._groups, solved, strict=True)], axis=0)
        table = [
            (*stretch, first + 2, end, (left[first] + left[first + 1]) * self._noise / 2, 0)
            for stretch, (first, end) in zip(errors, pairwise(ends), strict=True)
        ]
        return Spans(grid.times, np.array(table, _SPAN), chosen[: ends[-1]], np.stack(solved, axis=1))


def probe_times(start: int, stop: int, n: int) -> tuple[float, float]:
    early, late = ((start + (stop - start) * at) / n for at in PROBES)
    return early, late
