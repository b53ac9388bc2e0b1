"""Downlink precoders: symbol-level precoding, and the linear baselines."""

from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array, shaped
from transceiver.dsp.banded import RegularisedInverse
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.modulation import constellation_of, coordinates, qam_step
from transceiver.dsp.precoding.slp_admm import AdmmSolver
from transceiver.dsp.stacked import Channels, StackedChannel, as_burst, normalised, without_unreached
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.support.errors import NumericalError

# Relative to the channel's power. It keeps the fallback from spending all its power on a null.
MIN_FALLBACK_RIDGE = 1e-3
_LINKS = (TapChannel, Paths)


class Precoder(Protocol):
    """Maps the symbols that the users want to the subcarrier values that the antennas send."""

    def precode(
        self, paths: Channels, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """See `MultiUserPrecoder.precode`."""


class _Solver(Protocol):
    def solve(self, channel: StackedChannel, symbols: Array, ridge: float, starts: Array) -> tuple[Array, Array]: ...


class _SymbolLevel:
    """What the two public forms of SLP share."""

    def __init__(
        self, waveform: Waveform, order: int = 4, solver: Literal["fast", "osqp", "socp"] = "fast", *, qam: bool = False
    ) -> None:
        self._waveform, self._order, self._qam = waveform, constellation_of(order, qam).order, qam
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
        arguments = f"{self._waveform}, order={self._order}, solver={self._solver_name!r}, qam={self._qam}"
        return f"{type(self).__name__}({arguments})"

    def _precode(self, paths: Channels, symbols: ArrayLike, noise_var: float, starts: ArrayLike | None) -> Array:
        burst, times = as_burst(self._waveform, symbols, len(paths), starts)
        if self._qam:
            order, steps = self._order, np.abs(coordinates(burst)) / qam_step(self._order)
            if (np.abs(steps % 2 - 1) > 1e-3 / qam_step(order)).any() or (steps > order**0.5).any():
                raise ValueError(f"symbols must be {order}QAM points of mean energy 1, such as Qam{order}().points")
        elif _modulus_error(burst) > 1e-3:
            raise ValueError(f"symbols must be PSK points of size 1, such as Psk({self._order}).points")
        channel, noise_var, _ = normalised(self._waveform, paths, noise_var)
        ridge = channel.users * noise_var
        channel, burst = without_unreached(self._waveform, channel, burst)
        x, converged = self._solver.solve(channel, burst, ridge, times)
        if failed := len(times) - int(np.count_nonzero(converged)):
            self.unconverged += failed
            retry, ridge = ~converged, max(ridge, MIN_FALLBACK_RIDGE)
            x[:, retry] = self._inverse.apply(channel, burst.compress(retry, axis=1), ridge, times[retry])
        return _scale_in_place(x, self._qam)


class MultiUserPrecoder(_SymbolLevel):
    """Symbol-level precoding from several antennas to several users, who share the power.

    Stack the channels as H, (users · n) × (antennas · n). With Z the constructive region of all users' symbols and
    M = H Hᴴ + users · noise_var · I, it minimises zᴴ M⁻¹ z over Z and returns x ∝ Hᴴ M⁻¹ z. The arguments and
    `unconverged` are those of `SlpPrecoder`. An instance holds working memory, so give each thread its own.

    >>> import numpy as np
    >>> import transceiver as tr
    >>> waveform, psk, bits = tr.Waveform(16), tr.Psk(4), np.array([[[0, 1] * 16], [[1, 1] * 16]])
    >>> paths = [[tr.Paths(1, 0, 0.1), tr.Paths(0.8j, 1, 0.1)], [tr.Paths(0.7, 0, -0.2), tr.Paths(-1, 2, -0.2)]]
    >>> x = tr.MultiUserPrecoder(waveform, order=4).precode(paths, psk.modulate(bits))
    >>> heard = [sum(waveform.channel_matrix(link) @ sent[0] for link, sent in zip(user, x)) for user in paths]
    >>> bool((psk.demodulate(np.array(heard)) == bits[:, 0]).all())  # each user has its own bits
    True
    """

    multi_user = True
    """Tells the link that a plug-in takes this form of `precode`."""

    def precode(
        self, paths: Channels, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """Return x (antennas, k, n). Each of the k symbols has the energy n over all antennas.

        Args:
            paths: paths[user][antenna], with at least as many antennas as users. A link may have zero gain. A user
                whose links all have is left out.
            symbols: (users, k, n), of unit-magnitude PSK points or those of QAM.
            noise_var: one user's noise variance per subcarrier. If the users' differ, scale each user's gains by
                its noise. 0 is the max-min margin problem.
            starts: when each symbol is sent, in samples on the clock of `paths`, (k,). By default symbol j is sent
                j · (prefix + n) samples after symbol 0.
        """
        _check_paths(paths)
        return self._precode(paths, symbols, noise_var, starts)


class SlpPrecoder(_SymbolLevel):
    """Symbol-level precoding (Algorithm 2 of the paper), and its regularised form.

    With Z the constructive region of the symbols and M = H Hᴴ + noise_var · I, it minimises zᴴ M⁻¹ z over
    Z and returns x ∝ Hᴴ M⁻¹ z. An instance holds working memory, so give each thread its own.

    Args:
        waveform: the waveform.
        order: 2, 4, 8 or 16.
        solver: "fast" for the banded ADMM, "osqp" for the paper's dual QP, or "socp" for its cone programme.
        qam: the points are QAM, and `order` is 16 or 64. Only outer coordinates move, and one scale serves all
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

    def precode(
        self, paths: Paths | TapChannel, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """Return x, shaped like `symbols`, with ‖x‖² = n in each row.

        Args:
            paths: the channel.
            symbols: one AFDM symbol (n,) or several (k, n), of unit-magnitude PSK points or those of QAM.
            noise_var: the receiver's noise variance per subcarrier. 0 is the paper's max-min margin problem.
            starts: when each row is sent, in samples on the clock of `paths`, (k,). By default row j is sent
                j · (prefix + n) samples after row 0.
        """
        rows = shaped(symbols, "symbols", self._waveform.n)
        if rows.ndim > 2:
            raise ValueError(f"symbols has shape {rows.shape}; give (n,) or (k, n)")
        return self._precode([[paths]], rows.reshape(1, -1, self._waveform.n), noise_var, starts).reshape(rows.shape)


class LinearPrecoder:
    """x ∝ Hᴴ (H Hᴴ + ρI)⁻¹ s: MMSE with ρ = users · noise_var, or zero forcing with ρ = 0. `qam` is as for SLP."""

    def __init__(self, waveform: Waveform, zero_forcing: bool = False, qam: bool = False) -> None:
        self._waveform, self._zero_forcing, self._qam = waveform, zero_forcing, qam
        self._inverse = RegularisedInverse(waveform, np.float64 if zero_forcing else np.float32)

    def precode(
        self, paths: Channels, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """See `MultiUserPrecoder.precode`."""
        burst, times = as_burst(self._waveform, symbols, len(paths), starts)
        channel, noise_var, _ = normalised(self._waveform, paths, 0.0 if self._zero_forcing else noise_var)
        return _scale_in_place(self._inverse.apply(channel, burst, channel.users * noise_var, times), self._qam)


def _check_paths(paths: Channels) -> None:
    try:
        users, antennas = len(paths), len(paths[0])
        for row in paths:
            if len(row) != antennas:
                raise ValueError(f"paths must give each user as many antennas; one has {antennas} and one {len(row)}")
            for link in row:
                if not isinstance(link, _LINKS):
                    raise TypeError
    except (TypeError, LookupError):
        raise ValueError("paths must hold a Paths for each user and antenna, such as [[a, b], [c, d]]") from None
    if users > antennas:
        raise ValueError(f"paths[user][antenna] has more users ({users}) than antennas ({antennas})")


@kernel
def _normalise_symbols(x: Array) -> bool:
    """Scale each of the k symbols of x (antennas, k, n) to the energy n, in place. False if one is 0 or not finite."""
    antennas, count, n = x.shape
    for j in range(count):
        total = 0.0
        for antenna in range(antennas):
            for value in x[antenna, j]:
                total += value.real**2 + value.imag**2
        if not 0 < total < np.inf:
            return False
        scale = np.sqrt(n / total)
        for antenna in range(antennas):
            for i in range(n):
                x[antenna, j, i] *= scale
    return True


@kernel
def _modulus_error(values: Array) -> float:
    """The largest distance of any |value|² from 1."""
    worst = 0.0
    for value in values.flat:
        worst = max(worst, abs(value.real**2 + value.imag**2 - 1))
    return worst


def at_full_power(x: Array, jointly: bool = False) -> Array:
    """Scale each symbol of x (antennas, k, n) to the energy n over all antennas, or all `jointly` to that mean."""
    return _scale_in_place(np.array(x, np.complex128, order="C"), jointly)


def _scale_in_place(x: Array, jointly: bool) -> Array:
    if x.size and not _normalise_symbols(x.reshape(len(x), 1, -1) if jointly else x):
        raise NumericalError("the channel has no usable direction for one of the symbols")
    return x
