"""Statistics in constant memory: a BER with its confidence interval, and percentiles of a time."""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from statistics import median

from transceiver.metrics.result import Percentiles

_MAX_BATCHES = 256
_MAX_STRETCHES = 10


def decibels(ratio: float, undefined: float | None = None) -> float | None:
    """10 log10, where that has a value."""
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else undefined


@dataclass
class Series:
    """A value for each frame, kept as the sums of runs of `run` frames. Runs double as the series grows."""

    count: int = 0
    run: int = 1
    sums: list[float] = field(default_factory=list)

    def add(self, value: float) -> None:
        if self.count % self.run == 0:
            if len(self.sums) == _MAX_BATCHES:
                self.sums = [a + b for a, b in zip(self.sums[::2], self.sums[1::2], strict=True)]
                self.run *= 2
            self.sums.append(0.0)
        self.sums[-1] += value
        self.count += 1

    @property
    def mean(self) -> float:
        """NaN if there are no values."""
        return sum(self.sums) / self.count if self.count else math.nan

    def parts(self, count: int) -> list[float]:
        """The sums of `count` stretches of nearly equal length."""
        edges = [part * len(self.sums) // count for part in range(count + 1)]
        return [sum(self.sums[first:stop]) for first, stop in pairwise(edges)]


@dataclass
class ErrorRate:
    """The errors of frames of one size. Errors come in bursts, so the frames and not the bits are the samples.

    Attributes:
        squares: the sum of each frame's errors squared.
        worst: the most errors in one frame.
        hit: how many frames had any.
    """

    bits_per_frame: int
    frames: int = 0
    errors: int = 0
    squares: int = 0
    worst: int = 0
    hit: int = 0
    series: Series = field(default_factory=Series)

    def add(self, errors: int) -> None:
        self.series.add(errors)
        self.frames += 1
        if errors:
            self.errors += errors
            self.squares += errors**2
            self.worst = max(self.worst, errors)
            self.hit += 1

    def interval(self, correlated: bool = False) -> tuple[float, float]:
        """A 95 % interval for the BER. `correlated` says that frames close in time may fade together.

        The total is given a gamma law with the mean and variance that were seen (after Fay and Feuer, 1997).
        The upper bound allows for one more deep fade than the run saw, a little worse than its worst. While few
        fades have been seen, that one is taken as deeper still: half its bits wrong, if no frame has had an error.
        """
        frames, total, bits = self.frames, self.errors, self.frames * self.bits_per_frame
        if frames < 2:
            return 0.0, 1.0
        from scipy.special import gammaincinv, stdtrit  # slow to import, and only the BS gets this far

        units, worst, fade_frames = frames, float(self.worst), 1.0
        variance = alone = (self.squares - total**2 / frames) * frames / (frames - 1)
        if correlated:
            units = min(self._stretches(), frames)
            sums = self.series.parts(units)
            variance = max(alone, units * _variance(sums))
            worst = max(worst, max(sums) - median(sums))
            if units < min(_MAX_STRETCHES, frames):
                fade_frames = frames / units
            else:
                # With no errors there is no telling how long a fade lasts.
                fade_frames = max(variance / alone if alone else 1.0, math.sqrt(frames) / (self.hit + 1))
        # Errors that come one by one are noise. Where they come in bursts, the rare deep fade holds most of them.
        # The exponents and the factor were chosen for coverage on flat Rayleigh fading, the hardest case.
        fades, bursty = self.hit / fade_frames + 1, variance > 3 * total
        depth = 0.5 / fades ** (1 if bursty else 3)
        unseen = max(worst * (1.5 if bursty else 1), depth * fade_frames * self.bits_per_frame)
        # The variance is itself an estimate.
        variance *= (stdtrit(units - 1, 0.975) / 1.96) ** 2

        def quantile(mean: float, spread: float, level: float) -> float:
            return float(gammaincinv(mean**2 / spread, level) * spread / mean if mean and spread else mean) / bits

        return quantile(total, variance, 0.025), min(quantile(total + unseen, variance + unseen**2, 0.975), 1.0)

    def _stretches(self) -> int:
        """How many stretches of the run can be taken as independent: fewer, the more its errors drift."""
        levels = list(map(math.log1p, self.series.parts(min(4 * _MAX_STRETCHES, self.frames))))
        if min(levels) == max(levels):
            return _MAX_STRETCHES
        # One minus the correlation of neighbours, in von Neumann's form, which a steady trend does not bias.
        change = math.dist(levels[1:], levels[:-1]) ** 2 / (len(levels) - 1) / (2 * _variance(levels))
        return int(min(max(len(levels) * change / 2, 2), _MAX_STRETCHES))


def _variance(values: list[float]) -> float:
    """Of a sample. For so few values NumPy takes several times as long, and this runs between two frames."""
    return math.dist(values, [sum(values) / len(values)] * len(values)) ** 2 / (len(values) - 1)


class Durations:
    """A histogram of times, in steps of 1 %."""

    _STEP, _SHORTEST_S = math.log(1.01), 1e-7

    def __init__(self) -> None:
        self._counts = defaultdict[int, int](int)
        self._longest = 0.0

    def add(self, seconds: float) -> None:
        self._counts[int(math.log(seconds / self._SHORTEST_S) / self._STEP) if seconds > self._SHORTEST_S else 0] += 1
        if seconds > self._longest:
            self._longest = seconds

    def quantiles(self, *shares: float) -> list[float]:
        """The times that these shares of all do not exceed, or 0 if there are none."""
        steps = sorted(self._counts) or [0]
        totals = list(accumulate(map(self._counts.__getitem__, steps)))
        edges = (steps[bisect_left(totals, share * totals[-1])] + 1 for share in shares)
        return [min(self._SHORTEST_S * math.exp(edge * self._STEP), self._longest) for edge in edges]

    def milliseconds(self) -> Percentiles:
        if not self._longest:
            return Percentiles(None, None, None)
        p50, p99 = self.quantiles(0.5, 0.99)
        return Percentiles(1e3 * p50, 1e3 * p99, 1e3 * self._longest)
