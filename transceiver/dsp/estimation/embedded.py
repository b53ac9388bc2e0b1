"""AFDM's embedded pilot, after Bemani, Ksairi and Kountouris (IEEE Trans. Wireless Commun., 2023).

    │ pilot │ Q guards │ data │ Q guards │

A path of delay l and Doppler ν moves every value by ν − 2N·c1·l places. The guards keep the data out of the places
that the pilot can reach. They keep all of it out only if the Dopplers are whole.
"""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.banded import RegularisedInverse
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.equaliser import Detector
from transceiver.dsp.sequences import random_qpsk
from transceiver.dsp.stacked import StackedChannel
from transceiver.dsp.waveform.afdm import Waveform, apply_channel, apply_channels

_PASSES = 3
# A delay has a path if that explains this many times the noise variance. Noise alone does in one trial of 150.
_THRESHOLD = 5.0
# Below this, I − W H is lost in rounding.
_LEAST_RIDGE = 1e-8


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


class EmbeddedEqualiser(Detector):
    """MMSE for the data alone, since the guards are known. It takes one symbol at a time, less its pilot.

    The banded MMSE solution for all n values is moved to the nearest one that has zeros at the known places. That
    takes the columns of (Hᴴ H + ρI)⁻¹ there, which are those of I − W H but for a factor.
    """

    def __init__(self, waveform: Waveform, layout: EmbeddedPilot) -> None:
        super().__init__(waveform, unbiased=True)
        self._layout, self._known = layout, np.setdiff1d(np.arange(waveform.n), layout.data)
        self._inverse = RegularisedInverse(waveform, np.float64, by_columns=True)
        self._units = (self._known[:, None] == np.arange(waveform.n)).astype(complex)
        # One constant-modulus probe gives the mean gain.
        self._probe = layout.around(random_qpsk("probe", len(layout.data))[None])[0] - layout.pilot

    def equalise_stacked(
        self, channel: StackedChannel, scale: float, values: Array, ridge: float, starts: Array
    ) -> Array:
        known, tests = self._known, np.vstack([self._probe, self._units])
        arriving = apply_channels(self._waveform, channel.links(), tests[None], starts[0])
        y = values / scale
        times = np.full(1 + len(tests), starts[0])
        (solved,) = self._inverse.apply(channel, np.hstack([y, arriving]), max(ridge, _LEAST_RIDGE), times)
        free, columns = solved[:2], self._units - solved[2:]
        points, response = free - np.linalg.solve(columns[:, known].T, free[:, known].T).T @ columns
        return points[None] / max(np.vdot(self._probe, response).real / len(self._layout.data), 1e-9)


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
