"""The tracker: from one frame's snapshots to the channel at any time, with an estimate of its own error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.pilots import MIN_PILOTS
from transceiver.dsp.tracking.common_phase import remove_phase_walk, smooth_curves
from transceiver.dsp.tracking.path_fit import PathFit
from transceiver.dsp.tracking.prediction import (
    LEAST_NOISE,
    NO_PREDICTION,
    Prediction,
    denormalise,
    is_usable,
)
from transceiver.dsp.tracking.ray_model import RayModel
from transceiver.dsp.tracking.wiener import WienerBank

# Unresolved paths are slow to fit. After this many diffuse frames in a row, only one frame in this many tries them.
_RETRY_PERIOD = 6
# The share of frames in which rays are the likelier model is learned at this rate.
_LEARNING_RATE = 0.1
# The share of the power that a poor prediction misses.
_POOR = 0.1
# The oscillators' phase walk is a sum of up to so many curves.
_WALK_CURVES = 8


class _Slow(NamedTuple):
    """One antenna's snapshots of paths that are not fast: with their mean power, and the noise to scale them by."""

    antenna: int
    rays: RayModel
    taps: Array
    first: int
    power: float
    noise: float


class Tracker:
    """Predicts from a few paths or, where those are unresolved and a diffuse model is likelier, from that.

    Each antenna has its own rays. The choice of model, and the diffuse model's statistics, are common to all: one
    antenna in a fade would take its own channel for a weak and fast one.

    Args:
        n: subcarriers.
        pilot_starts: the first sample after each pilot's prefix, (pilots,).
        horizon: the first and last sample for which the error is wanted.
        max_doppler: in subcarrier spacings. Without `Snapshots.fast`, the pilot rate limits it too.
        max_width: the most taps that a snapshot can have.
        antennas: how many there are.
    """

    def __init__(
        self,
        n: int,
        pilot_starts: Array,
        horizon: tuple[int, int],
        max_doppler: float,
        max_width: int,
        antennas: int = 1,
    ) -> None:
        # A snapshot is the mean over its symbol, so its time is the symbol's middle.
        middles = (pilot_starts + (n - 1) / 2) / n
        self._origin = float(middles.mean())
        self._times, self._sees_doppler = middles - self._origin, len(middles) >= MIN_PILOTS
        ahead = np.linspace(*horizon, 4) / n - self._origin
        self._diffuse_frames, self._ray_share = 0, 0.5
        reach = min(max_doppler, 0.5 / np.diff(middles).min()) if self._sees_doppler else 0.0
        self._rays = [
            RayModel(n, self._origin, self._times, ahead, reach, max_doppler, max_width) for _ in range(antennas)
        ]
        self._bank = WienerBank(self._times, ahead, reach)
        self._curves = smooth_curves(self._times, min(_WALK_CURVES, len(middles) // 4))
        self._work = np.zeros((3, len(middles)))

    def predict(self, antennas: Sequence[Snapshots], time: float | None = None) -> list[Prediction]:
        """Fit one frame. Given its `time` in samples, use the frames before too if they had the same rays."""
        if time is None or self._diffuse_frames >= _RETRY_PERIOD:
            for rays in self._rays:
                rays.memory.reset()
        predictions, slow = [NO_PREDICTION] * len(antennas), list[_Slow]()
        for antenna, (rays, snapshots) in enumerate(zip(self._rays, antennas, strict=True)):
            # What is learned over frames must never be updated with NaN.
            if not math.isfinite(snapshots.tap_noise + snapshots.noise_var):
                continue
            if snapshots.fast and (fast := rays.predict_fast(snapshots, time)):
                predictions[antenna], self._diffuse_frames = fast, 0
            elif is_usable(level := energy(snapshots.taps) / len(self._times)):
                noise = max(snapshots.tap_noise, LEAST_NOISE * level)
                slow.append(_Slow(antenna, rays, snapshots.taps, snapshots.first, level, noise))
        for each, prediction in zip(slow, self._from_taps(slow, time) if slow else (), strict=True):
            predictions[each.antenna] = prediction
        return predictions

    def learn(self) -> None:
        """Do now what the next frame's fit would otherwise begin with."""
        for rays in self._rays:
            rays.learn()

    def _from_taps(self, antennas: list[_Slow], time: float | None) -> list[Prediction]:
        first = min([each.first for each in antennas])
        width = max([each.first + each.taps.shape[1] for each in antennas]) - first
        scaled, windows = np.zeros((len(antennas) * width, len(self._times)), complex), []
        for index, each in enumerate(antennas):
            start = index * width + each.first - first
            windows.append(window := scaled[start : start + each.taps.shape[1]])
            np.multiply(each.taps.T, each.noise**-0.5, out=window)
        remove_phase_walk(scaled, self._curves, self._work)
        sparse = []
        if self._sees_doppler and (self._diffuse_frames < _RETRY_PERIOD or self._diffuse_frames % _RETRY_PERIOD == 0):
            sparse = [each.rays.fit(window) for each, window in zip(antennas, windows, strict=True)]
        poor = _POOR * sum([each.power / each.noise for each in antennas]) / len(antennas)
        if (diffuse := self._diffuse(scaled, len(antennas), sparse, poor)) is None:
            self._diffuse_frames = 0
            fits = zip(antennas, sparse, strict=True)
            return [each.rays.predict(fit, each.first, each.power, each.noise, time) for each, fit in fits]
        (doppler, lines, _), error, spread = diffuse
        predictions = []
        for index, each in enumerate(antennas):
            channel = TapChannel(doppler, lines[:, index * width : (index + 1) * width].copy(), first)
            usable = denormalise(doppler, channel.taps, math.sqrt(each.noise), self._origin, True)
            prediction = Prediction(channel, each.power, error * each.noise, spread, "diffuse")
            predictions.append(prediction if usable and math.isfinite(prediction.error) else NO_PREDICTION)
        return predictions

    def _diffuse(
        self, scaled: Array, antennas: int, sparse: list[PathFit], poor: float
    ) -> tuple[TapChannel, float, float] | None:
        """The diffuse model's channel, error and spread, unless `sparse` is the better bet. `poor` is such an error."""
        resolved = bool(sparse) and all(each.resolved for each in sparse)
        fit = None if resolved else self._bank.fit(scaled, antennas)
        rays = bool(sparse) and not (fit and fit.evidence > sum(each.evidence() for each in sparse))
        self._ray_share += _LEARNING_RATE * (rays - self._ray_share)
        self._diffuse_frames = 0 if rays else self._diffuse_frames + 1
        mostly_rays = self._ray_share > 0.5
        # Over one uplink, slow fading can pass for rays, which promise far too small an error. Other frames show it up.
        if rays and (mostly_rays or max(each.doppler_range for each in sparse) * np.ptp(self._times) > 1):
            return None
        fit = fit or self._bank.fit(scaled, antennas)
        channel, error = self._bank.predict(fit)
        # In a channel that is mostly rays, a few unresolved ones are a better bet than a model that predicts little.
        if sparse and all(each.few for each in sparse) and mostly_rays and error > poor:
            return None
        return channel, error, float(self._bank.spreads[fit.choice])
