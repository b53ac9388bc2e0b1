"""The tracker: from one frame's snapshots to the channel at any time, with an estimate of its own error."""

import math
from typing import Literal, NamedTuple

import numpy as np

from transceiver.dsp.arrays import LARGEST, Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.tracking.history import Sighting, sharpened, warm_up
from transceiver.dsp.tracking.path_fit import PathFitter
from transceiver.dsp.tracking.path_forecast import expected_error, line_taps
from transceiver.dsp.tracking.path_model import DOPPLER
from transceiver.dsp.tracking.wiener import WienerBank

# With fewer pilots there is no Doppler to fit, and their mean is held.
_PILOTS_TO_TRACK = 4
# Crowded paths are slow to fit. After this many diffuse frames in a row, only one in this many tries them.
_SETTLED = 6


class Prediction(NamedTuple):
    """The channel of one frame.

    Attributes:
        channel: on the clock of the pilots' starts.
        power: the channel's mean power over the pilots.
        error: the expected error power over the horizon, less the common phase that the UE removes.
        spread: the Doppler half-width that was seen, in subcarrier spacings.
        model: which model explained the snapshots better.
    """

    channel: TapChannel
    power: float
    error: float
    spread: float
    model: Literal["paths", "paths with history", "diffuse"]


NO_PREDICTION = Prediction(TapChannel(np.zeros(1), np.zeros((1, 1), complex)), 0.0, 0.0, 0.0, "diffuse")
"""What pilots that show no channel give."""


@kernel
def _restore(doppler: Array, taps: Array, scale: float, origin: float) -> None:
    """Undo the scaling, the move of the origin, and the loss that the mean over a symbol gives a Doppler."""
    for q in range(len(doppler)):
        angle = np.pi * doppler[q] + 1e-12
        undo = scale * np.exp(-2j * angle * origin) / max(np.sin(angle) / angle, 0.3)
        for tap in range(taps.shape[1]):
            taps[q, tap] *= undo


class Tracker:
    """Predicts from a few paths or, where those crowd together and it is likelier, from a diffuse model.

    Args:
        n: subcarriers.
        pilot_starts: the first sample after each pilot's prefix, (pilots,).
        horizon: the first and last sample for which the error is wanted.
        max_doppler: in subcarrier spacings. It is narrowed to what the pilots' rate can tell apart.
        max_width: the most taps that a snapshot can have.
    """

    def __init__(
        self, n: int, pilot_starts: Array, horizon: tuple[int, int], max_doppler: float, max_width: int
    ) -> None:
        # A snapshot is the mean over its symbol, so its time is the symbol's middle.
        middles = (pilot_starts + (n - 1) / 2) / n
        self._origin = float(middles.mean())
        self._times = middles - self._origin
        self._horizon = np.linspace(*horizon, 4) / n - self._origin
        self._n, self._diffuse_run = n, 0
        self._paths = None
        self._before: Sighting | None = None
        reach = 0.0
        if len(middles) >= _PILOTS_TO_TRACK:
            reach = min(max_doppler, 0.5 / np.diff(middles).min())
            self._paths = PathFitter(self._times, reach, max_width)
        self._bank = WienerBank(self._times, self._horizon, reach)
        warm_up()

    def predict(self, snapshots: Snapshots, time: float | None = None) -> Prediction:
        """Fit one frame. Given its `time` in samples, use the frame before too if that saw the same paths."""
        before, self._before = self._before, None
        mean_power = energy(snapshots.taps) / len(self._times)
        # What is learned over frames must never take in a NaN.
        if not (LARGEST**-2 < mean_power < LARGEST**2 and math.isfinite(snapshots.tap_noise + snapshots.noise_var)):
            return NO_PREDICTION
        # No model is right to better than 50 dB, so a quieter channel is treated as that noisy.
        noise = max(snapshots.tap_noise, 1e-5 * mean_power)
        scaled = snapshots.taps * noise**-0.5
        sparse = None
        if self._paths and (self._diffuse_run < _SETTLED or self._diffuse_run % _SETTLED == 0):
            sparse = self._paths.fit(scaled, before.guess if before else None)
        diffuse = None if sparse and sparse.stand_apart else self._bank.fit(scaled, self._centre(scaled))
        model: Literal["paths", "paths with history", "diffuse"]
        if diffuse and (sparse is None or diffuse.evidence > sparse.evidence()):
            (doppler, taps, _), error = self._bank.predict(diffuse)
            model, spread = "diffuse", float(self._bank.spreads[diffuse.choice])
            self._diffuse_run += 1
        else:
            assert self._paths is not None
            assert sparse is not None
            self._paths.learn(sparse)
            self._diffuse_run = 0
            self._before = None if time is None else Sighting(sparse, time / self._n, noise)
            sharper = sharpened(self._before, before) if self._before and before else None
            state, covariance = (sharper or sparse)[:2]
            doppler, taps = state.paths[:, DOPPLER].copy(), line_taps(state)
            error = expected_error(state, covariance, self._times, self._horizon)
            model, spread = "paths with history" if sharper else "paths", float(max(doppler) - min(doppler)) / 2
        _restore(doppler, taps, math.sqrt(noise), self._origin)
        if not (0 < energy(taps) < math.inf and math.isfinite(error)):
            return NO_PREDICTION
        return Prediction(TapChannel(doppler, taps, snapshots.first), mean_power, error * noise, spread, model)

    def _centre(self, scaled: Array) -> float:
        """The power-weighted mean Doppler: from the closest pilots, and then from ones that are further apart."""
        centre = 0.0
        for lag in (1, len(scaled) // 4) if self._paths else ():
            gaps = self._times[lag:] - self._times[:-lag]
            closest = gaps < 1.2 * gaps.min()
            products = (scaled[lag:] * scaled[:-lag].conj()).sum(axis=1) * np.exp(-2j * np.pi * centre * gaps)
            centre += float(np.angle(products @ closest) / (2 * np.pi * gaps[closest].mean()))
        return centre


@kernel
def _span(doppler: Array, taps: Array, first_time: float, last_time: float, noise: float) -> tuple[int, int, int]:
    width = taps.shape[1]
    profile, total, peak = np.zeros(width), 0.0, 0
    for step in range(7):
        now = np.zeros(width, np.complex128)
        for q in range(len(doppler)):
            turn = np.exp(2j * np.pi * doppler[q] * (first_time + (last_time - first_time) * step / 6))
            for tap in range(width):
                now[tap] += turn * taps[q, tap]
        for tap in range(width):
            profile[tap] += (now[tap].real ** 2 + now[tap].imag ** 2) / 7
    for tap in range(width):
        total, peak = total + profile[tap], tap if profile[tap] > profile[peak] else peak
    start, stop, early, late, negligible = 0, width, 0.0, 0.0, 0.01 * min(noise, 0.1 * total)
    while start < peak and early + profile[start] < negligible:
        start, early = start + 1, early + profile[start]
    while stop - 1 > peak and late + profile[stop - 1] < negligible:
        stop, late = stop - 1, late + profile[stop - 1]
    return start, stop, peak


def trimmed(channel: TapChannel, first_time: float, last_time: float, noise: float) -> tuple[TapChannel, int]:
    """Drop taps from each edge while they add under 1 % of the `noise` between two times, in units of N samples.

    Also returns the index of the strongest tap that is left.
    """
    start, stop, peak = _span(channel.doppler, channel.taps, first_time, last_time, noise)
    return TapChannel(channel.doppler, channel.taps[:, start:stop].copy(), channel.first + start), peak - start
