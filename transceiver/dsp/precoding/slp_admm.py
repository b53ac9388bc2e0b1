"""The fast SLP solver: ADMM on the cyclic band, one symbol per SIMD lane, in float32.

It minimises zᴴ M⁻¹ z over the constructive region Z, with M = H Hᴴ + ρI. In Douglas-Rachford form,

    w = the point of Z nearest t,    q = c (M + cI)⁻¹ (2w − t),    z = 2w − t − q,    t ← t + γ (z − w).

At the fixed point z = w, and q is proportional to M⁻¹ z, so x ∝ Hᴴ q needs no second factorisation.
"""

from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.banded import Band, Workspace, factorise, fill_taps, load_symbols, solve, write_symbols
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.fft import FftPlan, backward, forward
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, join, lane, lane_array, load, maximum, store, with_sign
from transceiver.dsp.modulation import QAM_STEP
from transceiver.dsp.waveform.afdm import Waveform

_RELAXATION = 1.75
_MAX_STEPS = 400
# A symbol is done when no entry of z − w exceeds this fraction of the margin, which costs at most 0.02 dB,
_MAX_GAP = 2e-3
# or when ‖z − w‖² / ρ, the gap's cost in the regularised objective, is this fraction of that objective.
_MAX_GAP_COST = 5e-3


@kernel
def _project(t: Any, cos: float, sin: float) -> Any:
    """The nearest point of the cone that opens from 1 along the real axis, with this half-angle."""
    depth, lateral = t.real - 1.0, with_sign(t.imag, t.imag)
    along_edge = maximum(depth * cos + lateral * sin, 0.0)
    inside_edge = maximum(depth * sin - lateral * cos, 0.0)
    return join(along_edge * cos + inside_edge * sin + 1.0, with_sign(along_edge * sin - inside_edge * cos, t.imag))


@kernel
def _project_qam(t: Any, corner: Any) -> Any:
    """The nearest point to which the first-quadrant QAM point `corner` may move."""
    # 1 for an outer coordinate, and 0 for an inner one.
    free_real = maximum(corner.real * (1 / QAM_STEP) - 2.0, 0.0)
    free_imag = maximum(corner.imag * (1 / QAM_STEP) - 2.0, 0.0)
    beyond = t - corner
    return corner + join(maximum(beyond.real, 0.0) * free_real, maximum(beyond.imag, 0.0) * free_imag)


@kernel
def _solve_burst(
    band: Band,
    fft: FftPlan,
    doppler: Array,
    taps: Array,
    starts: Array,
    symbols: Array,
    ridge: float,
    half_angle: float,
    state: Array,
    points: Array,
    qam_symbols: Array,
    corners: Array,
) -> tuple[Array, Array]:
    """For QAM, `symbols` holds the multiples of 90° that rotate `qam_symbols` from the first quadrant."""
    n, qam = symbols.shape[1], len(qam_symbols) > 0
    cos, sin = np.cos(half_angle), np.sin(half_angle)
    # The fewest steps, found by trial: narrow cones want a smaller c against the mean diagonal of M.
    relative_penalty = 0.1 + 0.15 * half_angle
    signal, scratch, nearest = band.signal, band.scratch, band.row
    out, converged = np.empty_like(symbols), np.zeros(len(symbols), np.bool_)
    for group in range(0, len(symbols), LANES):
        penalty = (fill_taps(band, doppler, taps, starts, group) + (ridge + 1e-12)) * relative_penalty
        factorise(band, penalty + ridge)
        load_symbols(band, fft, symbols, group, points)
        # t is kept derotated by each point's phase, so that a PSK point is 1.
        for i in range(n):
            store(state, i, 1.0 - relative_penalty)
            store(nearest, i, 1.0)
            store(signal, i, load(points, i) * (1.0 + relative_penalty))
        if qam:
            load_symbols(band, fft, qam_symbols, group, corners)
            for i in range(n):
                store(signal, i, load(corners, i) * (1.0 + relative_penalty))
                corner = load(corners, i) * load(points, i).conjugate()
                store(corners, i, corner)
                store(state, i, corner * (1.0 - relative_penalty))
                store(nearest, i, corner)
        for step in range(_MAX_STEPS):
            backward(signal, fft)
            solve(band)
            for i in range(n):
                store(scratch, i, load(signal, i))
            forward(scratch, fft)
            worst = total = objective = penalty * 0.0
            for i in range(n):
                t, w, point = load(state, i), load(nearest, i), load(points, i)
                q = load(scratch, i) * point.conjugate() * (penalty * (1.0 / n))
                gap = w - t - q
                gap_power = (gap * gap.conjugate()).real
                worst, total = maximum(worst, gap_power), total + gap_power
                t += gap * _RELAXATION
                if qam:
                    objective += (q * w.conjugate()).real
                    w = _project_qam(t, load(corners, i))
                else:
                    objective += q.real
                    w = _project(t, cos, sin)
                store(state, i, t)
                store(nearest, i, w)
                store(scratch, i, (w + w - t) * point)
            pending = 0
            for j in range(min(LANES, len(symbols) - group)):
                c = lane(penalty, j)
                negligible = lane(total, j) * c < _MAX_GAP_COST * min(ridge, c) * lane(objective, j)
                converged[group + j] = negligible or lane(worst, j) < (_MAX_GAP * sin) ** 2
                pending += not converged[group + j]
            if pending == 0 or step == _MAX_STEPS - 1:
                break
            for i in range(n):
                store(signal, i, load(scratch, i))
        write_symbols(band, fft, group, out)
    return out, converged


class AdmmSolver:
    """Solves the SLP problem for every symbol of a burst."""

    def __init__(self, waveform: Waveform, order: int, qam: bool = False) -> None:
        self._workspace, self._qam = Workspace(waveform, np.float32), qam
        # For QAM this only sets the step and the tolerance, by way of a cone with the same margin.
        self._half_angle = float(np.arcsin(QAM_STEP)) if qam else np.pi / order
        self._state, self._points, self._corners = (lane_array(waveform.n, np.float32) for _ in range(3))

    def solve(self, channel: TapChannel, symbols: Array, ridge: float, starts: Array) -> tuple[Array, Array]:
        """Return Hᴴ M⁻¹ z (k, n) for `symbols` (k, n), and which rows converged (k,)."""
        band, fft = self._workspace.band(channel), self._workspace.fft
        rotations, qam_symbols = symbols, symbols[:0]
        if self._qam:
            rotations, qam_symbols = (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) * (0.5 - 0.5j), symbols
        problem = channel.doppler, channel.taps, starts, rotations, ridge, self._half_angle
        return _solve_burst(band, fft, *problem, self._state, self._points, qam_symbols, self._corners)
