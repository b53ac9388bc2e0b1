"""Downlink precoders: symbol-level precoding, and the linear baselines."""

from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array
from transceiver.dsp.banded import RegularisedInverse, as_rows, normalised
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.modulation import QAM_STEP, Psk, coordinates
from transceiver.dsp.precoding.slp_admm import AdmmSolver
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.support.errors import NumericalError

# Relative to the channel's power. It keeps the fallback from spending all its power on a null.
MIN_FALLBACK_RIDGE = 1e-3


class Precoder(Protocol):
    """Maps wanted symbols to the subcarrier values to send."""

    def precode(
        self, paths: Paths | TapChannel, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """See `SlpPrecoder.precode`."""


class _Solver(Protocol):
    def solve(self, channel: TapChannel, symbols: Array, ridge: float, starts: Array) -> tuple[Array, Array]: ...


class SlpPrecoder:
    """Symbol-level precoding (Algorithm 2 of the paper), and its regularised form.

    With Z the constructive region of the symbols and M = H Hᴴ + noise_var · I, it minimises zᴴ M⁻¹ z over
    Z and returns x ∝ Hᴴ M⁻¹ z. An instance holds working memory, so give each thread its own.

    Args:
        waveform: the waveform.
        order: 2, 4, 8 or 16.
        solver: "fast" for the banded ADMM, "osqp" for the paper's dual QP, or "socp" for its cone programme.
        qam: the points are 16QAM, and `order` is 16. Only outer coordinates move, and one scale serves all
            rows of a call, so ‖x‖² is n on average.

    Attributes:
        unconverged: how many symbols so far the solver left short of its tolerance, or found no answer for.
            They are precoded by linear MMSE instead.

    >>> import transceiver as tr
    >>> waveform, paths, psk = tr.Waveform(16), tr.Paths([1, 0.5j], [0, 2], [0.1, -0.05]), tr.Psk(4)
    >>> x = tr.SlpPrecoder(waveform, order=4).precode(paths, psk.modulate([0, 1] * 16))
    >>> psk.demodulate(waveform.channel_matrix(paths) @ x).tolist() == [0, 1] * 16  # with no equaliser
    True
    """

    def __init__(
        self, waveform: Waveform, order: int = 4, solver: Literal["fast", "osqp", "socp"] = "fast", *, qam: bool = False
    ) -> None:
        self._waveform, self._order, self._qam = waveform, Psk(order).order, qam
        if qam and order != 16:
            raise ValueError(f"order must be 16 for QAM; got {order!r}")
        self._solver_name, self.unconverged = solver, 0
        self._inverse = RegularisedInverse(waveform)
        self._solver: _Solver
        if solver == "fast":
            self._solver = AdmmSolver(waveform, order, qam)
        elif solver == "osqp":
            from transceiver.dsp.precoding.slp_osqp import OsqpSolver  # slow to import, and often not needed

            self._solver = OsqpSolver(waveform, order, qam=qam)
        elif solver == "socp":
            from transceiver.dsp.precoding.slp_socp import SocpSolver

            self._solver = SocpSolver(waveform, order, qam)
        else:
            raise ValueError(f'solver must be "fast", "osqp" or "socp"; got {solver!r}')

    def __repr__(self) -> str:
        return f"SlpPrecoder({self._waveform}, order={self._order}, solver={self._solver_name!r}, qam={self._qam})"

    def precode(
        self, paths: Paths | TapChannel, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """Return x, shaped like `symbols`, with ‖x‖² = n in each row.

        Args:
            paths: the channel.
            symbols: one AFDM symbol (n,) or several (k, n), of unit-magnitude PSK points or those of `Qam16`.
            noise_var: the receiver's noise variance per subcarrier. 0 is the paper's max-min margin problem.
            starts: when each row is sent, in samples on the clock of `paths`, (k,). By default row j is sent
                j · (prefix + n) samples after row 0.
        """
        rows, times = as_rows(self._waveform, symbols, "symbols", starts)
        if self._qam:
            if np.abs(np.abs(np.abs(coordinates(rows)) - 2 * QAM_STEP) - QAM_STEP).max(initial=0) > 1e-3:
                raise ValueError("symbols must be 16QAM points of mean energy 1, such as Qam16().points")
        elif _modulus_error(rows) > 1e-3:
            raise ValueError(f"symbols must be PSK points of size 1, such as Psk({self._order}).points")
        channel, ridge, _ = normalised(self._waveform, paths, noise_var)
        x, converged = self._solver.solve(channel, rows, ridge, times)
        if failed := len(rows) - int(np.count_nonzero(converged)):
            self.unconverged += failed
            retry = ~converged
            x[retry] = self._inverse.apply(channel, rows[retry], max(ridge, MIN_FALLBACK_RIDGE), times[retry])
        return at_full_power(x, self._qam).reshape(np.shape(symbols))


class LinearPrecoder:
    """x ∝ Hᴴ (H Hᴴ + ρI)⁻¹ s: MMSE with ρ = noise_var, or zero forcing with ρ = 0. `qam` is as for SLP."""

    def __init__(self, waveform: Waveform, zero_forcing: bool = False, qam: bool = False) -> None:
        self._zero_forcing, self._qam = zero_forcing, qam
        self._inverse = RegularisedInverse(waveform, np.float64 if zero_forcing else np.float32)

    def precode(
        self, paths: Paths | TapChannel, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """See `SlpPrecoder.precode`."""
        x = self._inverse.apply(paths, symbols, 0.0 if self._zero_forcing else noise_var, starts)
        return at_full_power(x, self._qam)


@kernel
def _normalise_rows(rows: Array) -> bool:
    """Scale each of `rows` (k, n) to a mean power of 1, in place. False if one is zero or not finite."""
    for row in rows:
        total = 0.0
        for value in row:
            total += value.real**2 + value.imag**2
        if not 0 < total < np.inf:
            return False
        scale = np.sqrt(len(row) / total)
        for i in range(len(row)):
            row[i] *= scale
    return True


@kernel
def _modulus_error(rows: Array) -> float:
    """The largest distance of any |value|² in `rows` (k, n) from 1."""
    worst = 0.0
    for row in rows:
        for value in row:
            worst = max(worst, abs(value.real**2 + value.imag**2 - 1))
    return worst


def at_full_power(x: Array, jointly: bool = False) -> Array:
    """Scale each row of x (..., n) to ‖x‖² = n, or all `jointly` to that mean, or raise NumericalError."""
    scaled = np.array(x, np.complex128, order="C")
    if scaled.size and not _normalise_rows(scaled.reshape(1 if jointly else -1, -1 if jointly else x.shape[-1])):
        raise NumericalError("the channel has no usable direction for one of the symbols")
    return scaled
