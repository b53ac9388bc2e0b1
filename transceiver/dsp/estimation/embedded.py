"""AFDM's embedded pilot, after Bemani, Ksairi and Kountouris (IEEE Trans. Wireless Commun., 2023).

    │ pilot │ Q guards │ data │ Q guards │

A path of delay l and Doppler ν moves every value by ν − 2N·c1·l places. The guards keep the data out of the places
that the pilot can reach. They keep all of it out only if the Dopplers are whole.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.waveform.afdm import Waveform, apply_channel

_PASSES = 3
# A delay has a path if that explains this many times the noise variance. Noise alone does in one trial of 150.
_THRESHOLD = 5.0


class EmbeddedPilot(NamedTuple):
    """The layout of a symbol. The pilot has the energy that its guards leave unused.

    Attributes:
        pilot: the symbol with no data, (n,).
        data: the places of the data.
        reached: those in which the pilot can arrive.
    """

    pilot: Array
    data: Array
    reached: Array

    @classmethod
    def of(cls, waveform: Waveform, max_delay: int, max_doppler: float) -> "EmbeddedPilot":
        """Q is (max_delay + 1) · 2N·c1 − 1. Raises ValueError if c1 does not fit the channel, or no data is left."""
        n, step, least = waveform.n, round(2 * waveform.n * waveform.c1), 2 * round(max_doppler) + 1
        if abs(2 * n * waveform.c1 - step) > 1e-3 or step < least:
            raise ValueError(
                f"2N·c1 must be a whole number, and at least {least} at this Doppler. "
                f"Use AFDM, with waveform.c1 = {least / (2 * n):.10g}"
            )
        if (guards := (max_delay + 1) * step - 1) >= (n - 1) / 2:
            raise ValueError(f"its guards of {guards} on each side leave no data. Use more subcarriers, or fewer taps")
        pilot = math.sqrt(2 * guards + 1) * np.eye(1, n, dtype=complex)[0]
        return cls(pilot, np.arange(guards + 1, n - guards), (step // 2 - np.arange(guards + 1)) % n)

    def around(self, points: Array) -> Array:
        """The symbols (k, n) that carry `points` (k, len(data))."""
        symbols = np.tile(self.pilot, (len(points), 1))
        symbols[:, self.data] = points
        return symbols

    def mmse(self, matrices: Sequence[Array], y: Array, noise_var: float) -> Array:
        """The unbiased points behind `y` (antennas, n), given each antenna's H. It knows the pilot and the guards."""
        channel = np.vstack(matrices)
        columns = channel[:, self.data]
        inverse = np.linalg.inv(columns.conj().T @ columns + (noise_var + 1e-12) * np.eye(len(self.data)))
        gains = np.maximum(1 - noise_var * inverse.diagonal().real, 1e-9)
        return inverse @ (columns.conj().T @ (y.ravel() - channel @ self.pilot)) / gains


class EmbeddedEstimator:
    """Approximate maximum likelihood for one path at each delay: a search among `dopplers`, and least squares."""

    def __init__(
        self, waveform: Waveform, layout: EmbeddedPilot, max_delay: int, dopplers: Array, noise_var: float
    ) -> None:
        def arriving(delay: int, doppler: float) -> Array:
            return apply_channel(waveform, TapChannel.of(Paths(1, delay, doppler)), layout.pilot)[layout.reached]

        self._reached, self._dopplers, self._noise_var = layout.reached, dopplers, noise_var
        self._atoms = np.array([[arriving(delay, each) for each in dopplers] for delay in range(max_delay + 1)])
        self._energies = power(self._atoms).sum(axis=2)

    def estimate(self, y: Array) -> Paths:
        """From one received symbol (n,)."""
        seen, delays = y[self._reached], np.arange(len(self._atoms))
        chosen, explained = np.zeros(len(delays), int), np.zeros(len(delays))
        fitted = np.zeros((len(delays), len(seen)), complex)
        # Fractional Dopplers leak into the places of other delays, so each is fitted to what the others leave.
        for delay in np.tile(delays, _PASSES):
            fitted[delay] = 0
            gains = self._atoms[delay].conj() @ (seen - fitted.sum(axis=0)) / self._energies[delay]
            best = chosen[delay] = (energies := power(gains) * self._energies[delay]).argmax()
            fitted[delay], explained[delay] = gains[best] * self._atoms[delay, best], energies[best]
        delays = np.flatnonzero(explained >= min(_THRESHOLD * self._noise_var, explained.max()))
        gains = np.linalg.lstsq(self._atoms[delays, chosen[delays]].T, seen)[0]
        return Paths(gains, delays, self._dopplers[chosen[delays]])
