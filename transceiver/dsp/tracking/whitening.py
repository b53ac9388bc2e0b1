"""The inverse covariance of the snapshots in memory, by Levinson's recursion, with one mode in each lane.

The taps are taken along the eigenvectors of their covariance, the modes. Mode m is a Gaussian process with the
covariance C = λ_m R + I over the snapshots, in units of their noise, where

    R = A diag(p) Aᴴ + εI,       with A as in `slot_grid`.

A ray is one line of p, and a fading tap is a band of them. ε is the oscillators' jitter. The recursion gives each
snapshot's error filter, which predicts it from all earlier ones. Those are the rows of L in C⁻¹ = Lᴴ diag(1/σ²) L.
R repeats along its diagonal after a `cycle` of snapshots, so only that many filters of each order differ. With evenly
spaced slots the cycle is one slot's pilots. Otherwise it is all snapshots.
"""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import divide, load, maximum, store
from transceiver.dsp.tracking.slot_grid import SlotGrid, lane_blocks


@inner_kernel
def _covariance(lines: Array, shares: Array, ages: Array, turns: Array, within: Array, lags: Array, out: Array) -> None:
    """The first columns of A diag(p) Aᴴ from their diagonal down, as the rows of `out`."""
    pilots, span = within.shape[1], ages[0] + 1
    for late in range(pilots):
        for early in range(pilots):
            for lag in range(span):
                lags[late, early, lag] = 0
            for line in lines:
                weight, at = shares[line] * within[line, late] * within[line, early].conjugate(), line % len(turns)
                for lag in range(span):
                    lags[late, early, lag] += weight * turns[at, lag]
    for column in range(len(out)):
        first, early = column // pilots, column % pilots
        for slot in range(first, len(ages)):
            for late in range(pilots):
                out[column, slot * pilots + late] = lags[late, early, ages[first] - ages[slot]]


@inner_kernel
def _levinson(
    columns: Array, size: int, jitter: float, powers: Array, forward: Array, backward: Array, rows: Array
) -> None:
    """Pack the rows of L into `rows`, each from its diagonal leftwards, with 1/σ² in place of the leading 1.

    `forward` and `backward` are left with the filters of the last and the first cycle, each with σ² in that place.
    """
    cycle, level = len(columns), load(powers, 0).real
    for phase in range(cycle):
        variance = level * (columns[phase, phase].real + jitter) + 1.0
        store(forward[phase], 0, variance)
        store(backward[phase], 0, variance)
    for order in range(size):
        done, row = forward[order % cycle], order * (order + 1) // 2
        store(rows, row, divide(1.0, load(done, 0).real))
        for j in range(1, order + 1):
            store(rows, row + j, load(done, j))
        for first in range(min(cycle, size - order - 1)):
            last = first + order + 1
            ahead, behind = forward[last % cycle], backward[first]
            overlap = level * 0.0 + columns[first, last]
            for j in range(1, order + 1):
                overlap += load(ahead, j) * columns[first, last - j]
            overlap = overlap * level
            ahead_var, behind_var = load(ahead, 0).real, load(behind, 0).real
            ahead_step = -overlap * divide(1.0, behind_var)
            behind_step = -overlap.conjugate() * divide(1.0, ahead_var)
            for j in range(1, order + 1):
                one, other = load(ahead, j), load(behind, order + 1 - j)
                store(ahead, j, one + other * ahead_step)
                store(behind, order + 1 - j, other + one * behind_step)
            store(ahead, order + 1, ahead_step)
            store(behind, order + 1, behind_step)
            # No prediction is better than the noise, whatever the rounding.
            kept = 1.0 - (ahead_step * behind_step).real
            store(ahead, 0, maximum(ahead_var * kept, 1.0))
            store(behind, 0, maximum(behind_var * kept, 1.0))


@inner_kernel
def solve(rows: Array, size: int, values: Array, out: Array) -> None:
    """C⁻¹ y for each block y of `values`. Row `size` of each block of `out` gets yᴴ C⁻¹ y."""
    for block in range(len(values)):
        given, solved = values[block], out[block]
        misfit = load(given, 0).real * 0.0
        for k in range(size):
            # Two sums do not wait for each other.
            row, by_real, by_imag = k * (k + 1) // 2, load(given, k), load(given, k) * 0.0
            for j in range(1, k + 1):
                by_real += load(rows, row + j) * load(given, k - j).real
                by_imag += load(rows, row + j) * load(given, k - j).imag
            error = by_real + by_imag * 1j
            weight = error * load(rows, row).real
            misfit += (weight * error.conjugate()).real
            store(solved, k, weight)
            for j in range(1, k + 1):
                store(solved, k - j, load(solved, k - j) + load(rows, row + j).conjugate() * weight)
        store(solved, size, misfit)


@inner_kernel
def _sum_by_lag(forward: Array, backward: Array, cycle: int, ages: Array, vector: Array, out: Array) -> None:
    """See `Whitener.sum_by_lag`. By Gohberg and Semencul, C⁻¹ is a sum of shifted outer products of those filters."""
    pilots, zero = len(out), load(vector, 0).real * 0.0
    size = len(ages) * pilots
    for late in range(pilots):
        for row in range((ages[0] + 1) * pilots):
            store(out[late], row, zero)
    for index in range(2 * cycle if cycle < size else cycle):
        phase, is_forward = index % cycle, index >= cycle
        taps = forward[phase] if is_forward else backward[phase]
        own, step = (size - cycle + phase, -1) if is_forward else (phase, 1)
        for k in range(size):
            store(vector, k, zero + (1.0 if k == own else 0.0))
            if (k - own) * step > 0:
                store(vector, k, load(taps, (k - own) * step))
        for k in range(size):
            slot, sums, shifts = k // pilots, out[k % pilots], (size - 1 - k) // cycle
            weight = load(vector, k) * divide(-2.0 * shifts if is_forward else 2.0 * shifts + 2, load(taps, 0).real)
            for earlier in range(slot + 1):
                row = (ages[earlier] - ages[slot]) * pilots
                for pilot in range(pilots):
                    # A slot's own block is whole, and the others stand for their mirror images too.
                    entry = weight * load(vector, earlier * pilots + pilot).conjugate()
                    store(sums, row + pilot, load(sums, row + pilot) + entry * (0.5 if earlier == slot else 1.0))


class Whitener:
    """C⁻¹ of one group of modes, for the snapshots that `grid` has when `factor` is called.

    Attributes:
        rows: for `solve`.
    """

    def __init__(self, grid: SlotGrid) -> None:
        self._grid, size = grid, grid.size
        self._lags = np.zeros((grid.pilots, grid.pilots, grid.max_age), complex)
        self._columns, self._cycle = np.zeros((size, size), complex), 0
        self._forward, self._backward = lane_blocks(2, size, size)
        self.rows, self._vector = lane_blocks(size * (size + 1) // 2), lane_blocks(size)
        self._diagonal = np.arange(size).cumsum()

    def factor(self, lines: Array, shares: Array, jitter: float, powers: Array) -> None:
        """For these `lines` of a spectrum. `powers` is a lane array with each mode's λ."""
        grid = self._grid
        self._cycle = grid.pilots if grid.evenly_spaced else len(grid.times)
        columns = self._columns[: self._cycle]
        _covariance(lines, shares, grid.ages, grid.turns, grid.within, self._lags, columns)
        _levinson(columns, len(grid.times), jitter, powers, self._forward, self._backward, self.rows)

    def log_determinant(self) -> float:
        """Of C, summed over the modes."""
        return -float(np.log(self.rows[self._diagonal[: len(self._grid.times)], 0]).sum())

    def sum_by_lag(self, out: Array) -> None:
        """Sum conj(C⁻¹) into `out` (later pilot, lag in slots · earlier pilot), from which each aᴴ C⁻¹ a follows."""
        _sum_by_lag(self._forward, self._backward, self._cycle, self._grid.ages, self._vector, out)
