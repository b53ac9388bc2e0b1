"""The tracker's memory of rays: which of a frame's rays it has seen before, and what their past adds to the fit."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.tracking.path_fit import PathFit
from transceiver.dsp.tracking.path_model import DELAY, DOPPLER, IM, RE
from transceiver.dsp.tracking.ray_filter import RATES, Measurement, RayFilters

# Two fits of one ray agree in delay to this many samples, and in amplitude to this fraction beyond their noise.
_DELAY_TOLERANCE, _AMPLITUDE_TOLERANCE = 0.25, 0.03
# The fastest relative change of an amplitude, and of a Doppler, in the time of N samples: a train at a mast.
_AMPLITUDE_RATE, _DOPPLER_RATE = 1e-4, 2 * float(RATES[-1])
# The share of the power that must be in known rays: for the same channel, and to keep their past when it changes.
_SAME_SHARE, _KEPT_SHARE = 0.9, 0.5
# The memory outlasts this many frames in a row that do not fit it.
_MAX_MISSES = 3
# Each faster filter is believed only after this many more frames in a row.
_FRAMES_PER_RATE = 2


class _Frame(NamedTuple):
    """One frame's rays at `time`, in units of N samples. Their gains are in units of `scale`."""

    fit: PathFit
    covariance: Array
    time: float
    scale: float


@inner_kernel
def _match(
    now: Array, covariance: Array, before: Array, earlier_covariance: Array, scale: float, elapsed: float, out: Array
) -> float:
    """Set `out[0]` to the index in `before` of each ray in `now`, or −1. `out[1]` is room for a trial.

    Returns the share of the power that has one, or 0 if only one ray does. `scale` converts the earlier gains to the
    present ones.
    """
    strongest, highest, total, most, found = 0, 0.0, 1e-300, 0.0, 0
    for i in range(len(now)):
        level = now[i, RE] ** 2 + now[i, IM] ** 2
        strongest, highest, total = i if level > highest else strongest, max(highest, level), total + level
    # The frames differ by an unknown delay and frequency. The strongest ray now was one of those before.
    for anchor in range(len(before)):
        taken, matched, count = 0, 0.0, 0
        delay_shift = now[strongest, DELAY] - before[anchor, DELAY]
        doppler_shift = now[strongest, DOPPLER] - before[anchor, DOPPLER]
        for i in range(len(now)):
            origin, nearest, amplitude = -1, _DELAY_TOLERANCE, math.sqrt(now[i, RE] ** 2 + now[i, IM] ** 2)
            for j in range(len(before)):
                change = amplitude - scale * math.sqrt(before[j, RE] ** 2 + before[j, IM] ** 2)
                variance = covariance[4 * i, 4 * i] + scale**2 * earlier_covariance[4 * j, 4 * j]
                tolerance = (_AMPLITUDE_TOLERANCE + _AMPLITUDE_RATE * elapsed) * amplitude
                same_amplitude = change**2 < 9 * variance + tolerance**2
                change = now[i, DOPPLER] - before[j, DOPPLER] - doppler_shift
                variance = covariance[4 * i + DOPPLER, 4 * i + DOPPLER]
                variance += earlier_covariance[4 * j + DOPPLER, 4 * j + DOPPLER]
                same_doppler = change**2 < 32 * variance + (_DOPPLER_RATE * elapsed) ** 2
                distance = abs(now[i, DELAY] - before[j, DELAY] - delay_shift)
                if same_amplitude and same_doppler and distance < nearest and not taken & (1 << j):
                    origin, nearest = j, distance
            out[1, i] = origin
            if origin >= 0:
                taken, matched, count = taken | (1 << origin), matched + amplitude**2, count + 1
        if matched > most:
            most, found = matched, count
            for i in range(len(now)):
                out[0, i] = out[1, i]
    return most / total if found > 1 else 0.0


@kernel
def _measurement(paths: Array, covariance: Array, jitter: float) -> Measurement:
    """A fit's phases and Dopplers. An error of `jitter` in its time turns each phase by that much of its Doppler."""
    count, total = len(paths), 0.0
    seen = Measurement(
        np.zeros(count), np.zeros(count), np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
    )
    # The derivatives of each phase by its gain's two parts.
    slopes = np.zeros((count, 2))
    for i in range(count):
        level = paths[i, RE] ** 2 + paths[i, IM] ** 2 + 1e-9
        seen.phase[i], seen.doppler[i] = np.arctan2(paths[i, IM], paths[i, RE]) / (2 * np.pi), paths[i, DOPPLER]
        slopes[i, RE], slopes[i, IM] = -paths[i, IM] / (2 * np.pi * level), paths[i, RE] / (2 * np.pi * level)
        seen.shares[i], total = level, total + level
    for i in range(count):
        seen.shares[i] /= total
        for j in range(count):
            seen.doppler_covariance[i, j] = covariance[4 * i + DOPPLER, 4 * j + DOPPLER]
            seen.phase_covariance[i, j] = jitter**2 * paths[i, DOPPLER] * paths[j, DOPPLER]
            for a in range(2):
                for b in range(2):
                    seen.phase_covariance[i, j] += slopes[i, a] * covariance[4 * i + a, 4 * j + b] * slopes[j, b]
    return seen


def _origins(now: _Frame, before: _Frame, least_share: float) -> Array | None:
    """`_match`, if at least two rays and `least_share` of the power were there `before`."""
    if not (elapsed := now.time - before.time) > 0:
        return None
    origins, scale = np.empty((2, len(now.fit.paths)), np.int64), before.scale / now.scale
    share = _match(now.fit.paths, now.covariance, before.fit.paths, before.covariance, scale, elapsed, origins)
    return origins[0] if share > least_share else None


class RayMemory:
    """Follows rays from frame to frame, for a prediction `ahead` of each uplink's middle.

    A ray that a frame does not have has died, and one that it adds is born. Close rays are sometimes fitted wrongly,
    so a frame that is far from what the memory expects is left out of it. If the next frame confirms the change,
    the memory follows it, or starts again where it is another channel. Times are in units of N samples, and that of
    a frame may be off by about `jitter`.
    """

    def __init__(self, ahead: float, jitter: float) -> None:
        self._ahead, self._jitter = ahead, jitter
        self.reset()
        # Compile now, so that the second frame does not wait for it.
        paths, covariance = np.ones((1, 4)), np.eye(4)
        _match(paths, covariance, paths, covariance, 1.0, 1.0, origins := np.zeros((2, 1), np.int64))
        filters = RayFilters.start(seen := _measurement(paths, covariance, jitter))
        filters.updated(1.0, seen, origins[0])
        filters.mean_doppler(ahead)

    def reset(self) -> None:
        self._followed: tuple[_Frame, RayFilters] | None = None
        self._last: _Frame | None = None
        self._misses = self._age = 0

    @property
    def known(self) -> int:
        """How many strong rays it follows."""
        return len(self._followed[0].fit.strong) if self._followed else 0

    def expected_delays(self, snapshots: Array) -> list[float]:
        """The known delays, moved by the whole samples that best suit a new frame's `snapshots` (width, pilots)."""
        frame = self._followed[0] if self._followed else self._last
        if frame is None or not math.isfinite(sum(delays := frame.fit.paths[:, DELAY].tolist())):
            return []
        earliest, levels = round(min(delays)), [abs(value) ** 2 for value in snapshots[:, 0].tolist()]
        delays = [min(delay - earliest, len(levels)) for delay in delays]
        scores = defaultdict[int, float](float)
        for delay, power in zip(delays, frame.fit.powers, strict=True):
            for shift, level in enumerate(levels, -round(delay)):
                scores[shift] += power * level
        best = max(scores, key=scores.__getitem__)
        return [delay + best for delay in delays]

    def update(self, fit: PathFit, covariance: Array, time: float, scale: float) -> tuple[Array, Array] | None:
        """Take a frame's `fit`, whose gains are in units of `scale`.

        If its rays have a past, return its paths and their `covariance`, both improved. Each Doppler is then the ray's
        mean from this uplink to the prediction's time.
        """
        last, now = self._last, _Frame(fit, covariance, time, scale)
        self._last, filters, begun = now, self._follow(now, expected=True), False
        if filters is None and last is not None and (self._misses or not self._followed):
            origins = _origins(now, last, _SAME_SHARE)
            # What two frames in a row show is a change of the channel, and not a poor fit.
            if origins is not None and (filters := self._follow(now, expected=False)) is None:
                start, begun = RayFilters.start(self._measure(last)), True
                filters = start.updated(time - last.time, self._measure(now), origins)
        if filters is None:
            self._misses += 1
            self._followed = self._followed if self._misses <= _MAX_MISSES else None
            return None
        self._age = 0 if begun or self._misses else self._age + 1
        self._followed, self._misses = (now, filters), 0
        # Unrelated channels can pass for one whose Dopplers move. The faster they do, the more frames must show it.
        if self._age < _FRAMES_PER_RATE * filters.best:
            return None
        paths, covariance = fit.paths.copy(), covariance.copy()
        covariance[DOPPLER::4] = covariance[:, DOPPLER::4] = 0
        paths[:, DOPPLER], covariance[DOPPLER::4, DOPPLER::4] = filters.mean_doppler(self._ahead)
        return paths, covariance

    def _follow(self, now: _Frame, expected: bool) -> RayFilters | None:
        """The filters, updated with `now`. If it must be as `expected`, the best of them so far must explain it."""
        if self._followed is None:
            return None
        frame, before = self._followed
        if (origins := _origins(now, frame, _SAME_SHARE if expected else _KEPT_SHARE)) is None:
            return None
        filters = before.updated(now.time - frame.time, self._measure(now), origins)
        return None if filters is None or (expected and filters.restarted(before.best)) else filters

    def _measure(self, frame: _Frame) -> Measurement:
        return _measurement(frame.fit.paths, frame.covariance, self._jitter)
