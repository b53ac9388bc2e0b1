"""Ratios of means over the same channel draws, and what they say about a claim."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array

Verdict = Literal["holds", "does not hold", "too close to tell"]
LEVEL = 0.99
_RESAMPLES = 2000
# A bootstrap over fewer fades than this has not seen how much they vary.
_MIN_EVENTS = 8


class Ratio(NamedTuple):
    """An estimate and its interval, and where it was taken."""

    where: str
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.where}: {self.value:.3g} ({self.low:.3g} to {self.high:.3g})"


class Finding(NamedTuple):
    """A claim, the test that stands for it, and the outcome."""

    figure: int
    claim: str
    test: str
    verdict: Verdict
    ratios: list[Ratio]


def ratio(where: str, above: Iterable[ArrayLike], below: Iterable[ArrayLike] = ()) -> Ratio:
    """The product of the means of `above` over that of `below`. Entry i of each array is from the same draws.

    The interval is a percentile bootstrap that resamples those entries together.
    """
    tops, bottoms = ([np.asarray(each, float) for each in side] for side in (above, below))
    count = len(tops[0])
    picks = np.vstack((np.arange(count), np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))))

    def product(side: list[Array]) -> Array:
        return np.prod([each[picks].mean(axis=1) for each in side], axis=0) + 1e-300

    ratios = product(tops) / product(bottoms)
    ratios = np.where(ratios > 1e100, np.inf, np.where(ratios < 1e-100, 0.0, ratios))
    events = max(min(np.count_nonzero(each) for each in side) for side in (tops, bottoms) if side)
    if events < _MIN_EVENTS:
        return Ratio(where, float(ratios[0]), 0.0, np.inf)
    low, high = np.quantile(ratios[1:], [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="nearest")
    return Ratio(where, float(ratios[0]), float(low), float(high))


def judge(ratios: list[Ratio], low: float = -np.inf, high: float = np.inf) -> Verdict:
    """Whether every ratio lies between `low` and `high`. One that is clearly outside refutes that."""
    if any(each.high <= low or each.low >= high for each in ratios):
        return "does not hold"
    return "holds" if all(low < each.low and each.high < high for each in ratios) else "too close to tell"
