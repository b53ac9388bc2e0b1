"""The fast SLP solver: ADMM on the cyclic band, one symbol per SIMD lane, in float32.

It minimises zᴴ M⁻¹ z over the constructive region Z, with M = H Hᴴ + ρI. In Douglas-Rachford form,

    w = the point of Z nearest t,    q = C (M + C)⁻¹ (2w − t),    z = 2w − t − q,    t ← t + γ (z − w).

The penalty C is diagonal, and follows each user's power, so a weak user converges as fast as a strong one. At the
fixed point z = w and q = C M⁻¹ z, so x = Hᴴ C⁻¹ q needs no second factorisation.

With C = 0 nothing moves, and the first step gives the linear precoder. So a slot's sync symbols take lanes beside its
data symbols.
"""

from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.banded import (
    Band,
    Workspace,
    factorise,
    fill_taps,
    gram_of_rows,
    load_symbols,
    solve,
    to_signal,
    to_spectra,
    write_antennas,
    write_samples,
)
from transceiver.dsp.kernels.fft import FftPlan
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.pinned import pinned, unpinned
from transceiver.dsp.kernels.simd import LANES, divide, join, lane, lane_array, load, maximum, store, with_sign
from transceiver.dsp.modulation import QAM_OUTER, qam_step
from transceiver.dsp.stacked import StackedChannel
from transceiver.dsp.waveform.afdm import Waveform, chirp

_RELAXATION = 1.75
_MAX_STEPS = 400
# A symbol is done when no entry of z − w exceeds this fraction of the margin, which costs at most 0.02 dB,
_MAX_GAP = 2e-3
# or when ‖z − w‖² / ρ, the gap's cost in the regularised objective, is this fraction of that objective.
_MAX_GAP_COST = 5e-3
# Relative to the channel's power. A factorisation in float32 needs this much.
_MIN_LINEAR_RIDGE = 1.2e-5
_NO_ROWS, _NO_VALUES, _NO_SAMPLES = np.zeros(0, bool), np.zeros((0, 0, 0), complex), np.zeros((0, 0, 0), np.complex64)


class _Iterate(NamedTuple):
    """The solver's memory, in lanes. All but `penalty` are laid out like `Band.spectra`.

    Attributes:
        state: t, derotated by each point's phase, so that a PSK point is 1.
        nearest: w, derotated too.
        points: the phases.
        corners: for QAM, the derotated points.
        penalty: each user's entry of C, and then a row with C over M's mean diagonal as its real part and ρ as its
            imaginary one.
    """

    state: Array
    nearest: Array
    points: Array
    corners: Array
    penalty: Array


@inner_kernel
def _project(t: Any, cos: float, sin: float) -> Any:
    """The nearest point of the cone that opens from 1 along the real axis, with this half-angle."""
    depth, lateral = t.real - 1.0, with_sign(t.imag, t.imag)
    along_edge = maximum(depth * cos + lateral * sin, 0.0)
    inside_edge = maximum(depth * sin - lateral * cos, 0.0)
    return join(along_edge * cos + inside_edge * sin + 1.0, with_sign(along_edge * sin - inside_edge * cos, t.imag))


@inner_kernel
def _project_qam(t: Any, corner: Any) -> Any:
    """The nearest point to which the first-quadrant QAM point `corner` may move."""
    # 1 for an outer coordinate, and 0 for an inner one.
    one = corner.real * 0.0 + 1.0
    free_real = maximum(with_sign(one, corner.real - QAM_OUTER), 0.0)
    free_imag = maximum(with_sign(one, corner.imag - QAM_OUTER), 0.0)
    beyond = t - corner
    return corner + join(maximum(beyond.real, 0.0) * free_real, maximum(beyond.imag, 0.0) * free_imag)


@inner_kernel
def _start(
    band: Band, fft: FftPlan, iterate: _Iterate, symbols: Array, qam_symbols: Array, group: int, relative_penalty: Any
) -> None:
    """Start from w at the points themselves, and leave 2w − t in `band.spectra`."""
    state, nearest, points, corners, _ = iterate
    qam, size = len(qam_symbols) > 0, fft.rows
    load_symbols(band, fft, symbols, group, points)
    if qam:
        load_symbols(band, fft, qam_symbols, group, corners)
    for user in range(band.users):
        for i in range(user * size, user * size + len(fft.order)):
            store(band.spectra, i, load(corners if qam else points, i) * (1.0 + relative_penalty))
            if qam:
                store(corners, i, load(corners, i) * load(points, i).conjugate())
                store(nearest, i, load(corners, i))
            else:
                store(nearest, i, 1.0)
            store(state, i, load(nearest, i) * (1.0 - relative_penalty))


@inner_kernel
def _update(
    band: Band, fft: FftPlan, iterate: _Iterate, ridge: float, cos: float, sin: float, qam: bool
) -> tuple[Any, Any, Any]:
    """Move t and w, given N C⁻¹ q in `band.spectra`, and leave the next 2w − t there.

    Returns, as real lanes, the largest |z − w|², what z − w costs, and the objective.
    """
    state, nearest, points, corners, penalties = iterate
    n, size, spectra = len(fft.order), fft.rows, band.spectra
    worst = gap_cost = objective = zero = load(penalties, 0).real * 0.0
    for user in range(band.users):
        penalty, total, inner = load(penalties, user).real, zero, zero
        for i in range(user * size, user * size + n):
            t, w, point = load(state, i), load(nearest, i), load(points, i)
            q = load(spectra, i) * point.conjugate() * (penalty * (1.0 / n))
            gap = w - t - q
            gap_power = (gap * gap.conjugate()).real
            worst, total = maximum(worst, gap_power), total + gap_power
            t += gap * _RELAXATION
            if qam:
                inner += (q * w.conjugate()).real
                w = _project_qam(t, load(corners, i))
            else:
                inner += q.real
                w = _project(t, cos, sin)
            store(state, i, t)
            store(nearest, i, w)
            store(spectra, i, (w + w - t) * point)
        gap_cost += maximum(divide(total, penalty), divide(total, ridge))
        objective += divide(inner, penalty)
    return worst, gap_cost, objective


class _SolverTables(NamedTuple):
    """For one number of users and antennas."""

    fft: FftPlan
    iterate: _Iterate
    time_chirp: Array
    half_angle: float
    relative_penalty: float


@inner_kernel
def _solve_burst(
    band: Band,
    tables: _SolverTables,
    doppler: Array,
    taps: Array,
    bounds: Array,
    starts: Array,
    symbols: Array,
    qam_symbols: Array,
    linear: Array,
    ridge: float,
    linear_ridge: float,
    first: int,
    x: Array,
    samples: Array,
    converged: Array,
) -> int:
    """Solve the symbols from number `first` to the end of `converged`, into `samples` or else `x`. Returns the steps.

    For QAM, `symbols` holds the multiples of 90° that rotate `qam_symbols` from the first quadrant.
    """
    fft, iterate, time_chirp, half_angle, relative_penalty = tables
    count, cos, sin, steps = len(converged), np.cos(half_angle), np.sin(half_angle), 0
    for group in range(first, count, LANES):
        fill_taps(band, doppler, taps, bounds, starts, group)
        for j in range(LANES):
            is_linear = group + j < len(linear) and linear[group + j]
            iterate.penalty[band.users, 0, j] = 0.0 if is_linear else relative_penalty
            iterate.penalty[band.users, 1, j] = max(linear_ridge, _MIN_LINEAR_RIDGE) if is_linear else ridge
        own = load(iterate.penalty, band.users)
        for user in range(band.users):
            penalty = (load(band.loading, user).real + (ridge + 1e-12)) * own.real
            store(iterate.penalty, user, penalty)
            store(band.loading, user, penalty + own.imag)
        gram_of_rows(band)
        factorise(band)
        _start(band, fft, iterate, symbols, qam_symbols, group, own.real)
        for _ in range(_MAX_STEPS):
            to_signal(band, fft)
            solve(band, band.signal)
            to_spectra(band, fft)
            worst, gap_cost, objective = _update(band, fft, iterate, ridge, cos, sin, len(qam_symbols) > 0)
            steps, pending = steps + 1, 0
            for j in range(min(LANES, count - group)):
                negligible = lane(gap_cost, j) < _MAX_GAP_COST * lane(objective, j)
                converged[group + j] = negligible or lane(worst, j) < (_MAX_GAP * sin) ** 2
                pending += not converged[group + j]
            if pending == 0:
                break
        if len(samples):
            write_samples(band, time_chirp, group, samples, converged)
        else:
            write_antennas(band, fft, group, x)
    return steps


def _relative_penalty(half_angle: float, qam: bool, users: int, antennas: int) -> float:
    """C over the mean diagonal of M, as it took the fewest steps in trials.

    Narrow cones want a smaller one, and so do several users. Spare antennas lift the smallest eigenvalues of M.
    """
    shared = 1.0 if users == 1 else 0.55 if qam else 0.8
    return (0.1 + 0.15 * half_angle) * shared * min(antennas / users, 4) ** 0.5


class AdmmSolver:
    """Solves the SLP problem for every symbol of a burst.

    Attributes:
        steps: how many the last burst took, summed over its groups of LANES symbols.
    """

    def __init__(self, waveform: Waveform, order: int, qam: bool = False) -> None:
        self._workspace, self._qam, self.steps = Workspace(waveform, np.float32), qam, 0
        # For QAM this only sets the step and the tolerance, by way of a cone with the same margin.
        self._half_angle = float(np.arcsin(qam_step(order))) if qam else np.pi / order
        self._tables: dict[tuple[int, int], _SolverTables] = {}
        self._time_chirp = chirp(waveform.c1, np.arange(-waveform.prefix, waveform.n)).astype(np.complex64)

    def solve(self, channel: StackedChannel, symbols: Array, ridge: float, starts: Array) -> tuple[Array, Array]:
        """Return Hᴴ M⁻¹ z (antennas, k, n) for `symbols` (users, k, n), and which of the k converged."""
        x, converged = np.empty((channel.antennas, *symbols.shape[1:]), complex), np.empty(len(starts), bool)
        rotations, qam_symbols = symbols, _NO_VALUES
        if self._qam:
            rotations, qam_symbols = (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) * (0.5 - 0.5j), symbols
        (band, tables), problem = self._memory_for(channel), (*channel[:3], starts, rotations, qam_symbols, _NO_ROWS)
        self.steps = _solve_burst(band, tables, *problem, float(ridge), 0.0, 0, x, _NO_SAMPLES, converged)
        return x, converged

    def modulate(
        self,
        channel: StackedChannel,
        symbols: Array,
        starts: Array,
        linear: Array,
        ridges: tuple[float, float],
        rows: range,
        out: Array,
    ) -> Array:
        """The same for some `rows` of a PSK slot, as samples at full power in `out` (antennas, k, prefix + n).

        Those that are `linear` (k,) are precoded so, with the second of the `ridges`. Returns which of the `rows`
        have converged.
        """
        band, tables = self._memory_for(channel)
        doppler, taps, bounds, _, _, _ = channel
        (ridge, linear_ridge), converged = ridges, np.empty(rows.stop, bool)
        self.steps = _solve_burst(
            band,
            tables,
            doppler,
            taps,
            bounds,
            starts,
            symbols,
            _NO_VALUES,
            linear,
            ridge,
            linear_ridge,
            rows.start,
            _NO_VALUES,
            out,
            converged,
        )
        return converged[rows.start :]

    def _memory_for(self, channel: StackedChannel) -> tuple[Band, _SolverTables]:
        size = channel.users, channel.antennas
        if size not in self._tables:
            rows, fft = channel.users * self._workspace.fft_size, unpinned(self._workspace.fft)
            iterate = _Iterate(*(lane_array(rows, np.float32) for _ in _Iterate._fields))
            penalty = _relative_penalty(self._half_angle, self._qam, *size)
            self._tables[size] = pinned(_SolverTables(fft, iterate, self._time_chirp, self._half_angle, penalty))
        return self._workspace.band(channel), self._tables[size]
