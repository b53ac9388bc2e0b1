"""What has been counted at one point, and whether that is enough."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from transceiver.metrics.intervals import ErrorRate, Series
from transceiver.phy.config import Plan
from transceiver.settings.schema import Settings

# Fewer frames than this can look precise by having met no fade.
_LEAST_FRAMES, _LEAST_CORRELATED = 100, 1000


class Trial(NamedTuple):
    """One frame.

    Attributes:
        errors: None if the frame was lost.
        misfit: the estimate's squared error and the channel's power, where the truth is at hand.
        levels: the measured power of signal and of noise, on a link.
        trouble: why there was no link.
    """

    errors: int | None
    fallback: bool = False
    misfit: tuple[float, float] | None = None
    levels: tuple[float, float] | None = None
    trouble: str | None = None


@dataclass
class Tally:
    """Its size does not grow with the number of frames.

    Attributes:
        correlated: whether frames close in time may fade together.
        nmse: each frame's squared error over its channel's power.
        mse: each frame's squared error.
        weakest: the least signal power that a link measured in a frame.
    """

    rate: ErrorRate
    correlated: bool
    budget: int
    frames: int = 0
    fallback: int = 0
    nmse: Series = field(default_factory=Series)
    mse: Series = field(default_factory=Series)
    signal: float = 0.0
    noise: float = 0.0
    weakest: float | None = None
    trouble: str | None = None
    done: bool = False

    @classmethod
    def of(cls, settings: Settings, on_radios: bool = False) -> "Tally":
        """An empty one for a point."""
        plan, experiment = Plan(settings), settings.experiment
        bits = plan.uplink_bits if experiment.direction == "uplink" else plan.downlink_bits
        if experiment.frame == "paper":
            bits = settings.frame.downlink_symbols * plan.bits_per_symbol
        return cls(ErrorRate(bits), on_radios or settings.channel.redraw != 1, settings.run.frames)

    def add(self, trial: Trial) -> None:
        """Count the next frame."""
        self.frames += 1
        self.fallback += trial.fallback
        self.trouble = trial.trouble or self.trouble
        if trial.errors is not None:
            self.rate.add(trial.errors)
        if trial.misfit:
            self.mse.add(trial.misfit[0])
            self.nmse.add(trial.misfit[0] / trial.misfit[1])
        if trial.levels:
            self.signal, self.noise = self.signal + trial.levels[0], self.noise + trial.levels[1]
            self.weakest = trial.levels[0] if self.weakest is None else min(self.weakest, trial.levels[0])

    @property
    def lost(self) -> int:
        """How many of the frames."""
        return self.frames - self.rate.frames

    @property
    def ber(self) -> float:
        """Over the delivered frames. NaN if there are none."""
        return self.rate.errors / (self.rate.frames * self.rate.bits_per_frame) if self.rate.frames else math.nan

    def interval(self) -> tuple[float, float]:
        """The BER's 95 % interval."""
        # No errors say nothing of how long a fade lasts, but the measured levels can show that there was none.
        steady = self.weakest is not None and not self.lost and self.weakest > 0.5 * self.signal / self.frames
        return self.rate.interval(self.correlated and not (steady and self.rate.errors == 0))

    def frames_left(self, precision: float) -> int:
        """0 if the budget is spent or the precision is met. Otherwise a guess at how many more that takes."""
        needed = float(self.budget)
        if (
            precision
            and self.rate.errors
            and self.rate.frames >= (_LEAST_CORRELATED if self.correlated else _LEAST_FRAMES)
        ):
            low, high = self.interval()
            needed = min(needed, self.frames * ((high - low) / (2 * self.ber * precision)) ** 2)
        return max(math.ceil(needed) - self.frames, 0)
