"""The tracker: from one frame's snapshots to the channel at any time, with an estimate of its own error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.pilots import MIN_PILOTS
from transceiver.dsp.tracking.common_phase import remove_phase_walk, smooth_curves
from transceiver.dsp.tracking.path_model import squared
from transceiver.dsp.tracking.prediction import (
    LEAST_NOISE,
    NO_PREDICTION,
    Prediction,
    denormalise,
    is_usable,
)
from transceiver.dsp.tracking.ray_model import RayModel
from transceiver.dsp.tracking.wiener import WienerBank, WienerFit

# Unresolved paths are slow to fit. After this many diffuse frames in a row, only one frame in this many tries them.
_RETRY_PERIOD = 6
# The share of frames in which rays are the likelier model is learned at this rate.
_LEARNING_RATE = 0.1
# The share of the power that a poor prediction misses.
_POOR = 0.1
# The oscillators' phase walk is a sum of up to so many curves.
_WALK_CURVES = 8


class _Slow(NamedTuple):
    """One antenna's snapshots of paths that are not fast, `scaled` to unit `noise`, and their mean power before."""

    antenna: int
    scaled: Array
    first: int
    power: float
    noise: float


@inner_kernel
def _scale(taps: Array, tap_noise: float, out: Array) -> tuple[float, float]:
    """Transpose `taps`, and scale them to unit noise. Returns their mean power and that noise."""
    level = 0.0
    for k in range(len(taps)):
        for tap in range(len(out)):
            level += squared(taps[k, tap]) / len(taps)
    noise = max(tap_noise, LEAST_NOISE * level)
    for tap in range(len(out)):
        for k in range(len(taps)):
            out[tap, k] = taps[k, tap] * (1 / math.sqrt(noise))
    return level, noise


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
        self._scaled, self._work = np.zeros((antennas * max_width, len(middles)), complex), np.zeros((3, len(middles)))

    def predict(self, antennas: Sequence[Snapshots], time: float | None = None) -> list[Prediction]:
        """Fit one frame. Given its `time` in samples, use the frames before too if they had the same rays."""
        if time is None or self._diffuse_frames >= _RETRY_PERIOD:
            for rays in self._rays:
                rays.memory.reset()
        predictions, rows = [NO_PREDICTION] * len(antennas), 0
        slow: list[_Slow] = []
        for antenna, snapshots in enumerate(antennas):
            taps, first, noise_var, tap_noise, fast = snapshots
            # What is learned over frames must never be updated with NaN.
            if not math.isfinite(tap_noise + noise_var):
                continue
            if fast and (prediction := self._rays[antenna].predict_fast(snapshots, time)):
                predictions[antenna], self._diffuse_frames = prediction, 0
                continue
            scaled = self._scaled[rows : rows + taps.shape[1]]
            level, noise = _scale(np.ascontiguousarray(taps, complex), float(tap_noise), scaled)
            if is_usable(level):
                slow.append(_Slow(antenna, scaled, first, level, noise))
                rows += len(scaled)
        if slow:
            remove_phase_walk(self._scaled[:rows], self._curves, self._work)
            self._from_taps(slow, time, predictions)
        return predictions

    def learn(self) -> None:
        """Do now what the next frame's fit would otherwise begin with."""
        for rays in self._rays:
            rays.learn()

    def _from_taps(self, antennas: list[_Slow], time: float | None, predictions: list[Prediction]) -> None:
        """Set the `predictions` of these antennas."""
        sparse, resolved = [], False
        if self._sees_doppler and (self._diffuse_frames < _RETRY_PERIOD or self._diffuse_frames % _RETRY_PERIOD == 0):
            resolved = True
            for each in antennas:
                sparse.append(fit := self._rays[each.antenna].fit(each.scaled))
                resolved &= fit.resolved
        diffuse = None if resolved else self._fit_diffuse(antennas)
        rays = bool(sparse) and not (diffuse and diffuse.evidence > sum([each.evidence() for each in sparse]))
        self._ray_share += _LEARNING_RATE * (rays - self._ray_share)
        self._diffuse_frames = 0 if rays else self._diffuse_frames + 1
        mostly_rays = self._ray_share > 0.5
        # Over one uplink, slow fading can pass for rays, which promise far too small an error. Other frames show it up.
        if not (rays and (mostly_rays or max(each.doppler_range for each in sparse) * np.ptp(self._times) > 1)):
            diffuse = diffuse or self._fit_diffuse(antennas)
            channel, error = self._bank.predict(diffuse)
            poor = error > _POOR * sum(each.power / each.noise for each in antennas) / len(antennas)
            # In a channel that is mostly rays, a few unresolved ones are a better bet than a poor prediction.
            if not (poor and mostly_rays and sparse and all(each.few for each in sparse)):
                self._from_diffuse(antennas, channel, error, float(self._bank.spreads[diffuse.choice]), predictions)
                return
        self._diffuse_frames = 0
        for index, (antenna, _, first, level, noise) in enumerate(antennas):
            predictions[antenna] = self._rays[antenna].predict(sparse[index], first, level, noise, time)

    def _fit_diffuse(self, antennas: list[_Slow]) -> WienerFit:
        """In one window that holds those of all antennas."""
        if len(antennas) == 1:
            return self._bank.fit(antennas[0].scaled, 1)
        first, stop = min(each.first for each in antennas), max(each.first + len(each.scaled) for each in antennas)
        together = np.zeros((len(antennas), stop - first, len(self._times)), complex)
        for rows, each in zip(together, antennas, strict=True):
            rows[each.first - first :][: len(each.scaled)] = each.scaled
        return self._bank.fit(together.reshape(-1, len(self._times)), len(antennas))

    def _from_diffuse(
        self, antennas: list[_Slow], channel: TapChannel, error: float, spread: float, predictions: list[Prediction]
    ) -> None:
        """`channel` has that window of each antenna, side by side."""
        first, width = min(each.first for each in antennas), channel.taps.shape[1] // len(antennas)
        for index, (antenna, _, _, level, noise) in enumerate(antennas):
            own = TapChannel(channel.doppler, channel.taps[:, index * width : (index + 1) * width].copy(), first)
            if denormalise(own.doppler, own.taps, math.sqrt(noise), self._origin, True) and math.isfinite(error):
                predictions[antenna] = Prediction(own, level, error * noise, spread, "diffuse")
