"""How far one point of a sweep has got, and whether that is enough."""

import math
from dataclasses import dataclass

from transceiver.metrics.counter import ErrorCounter
from transceiver.metrics.intervals import ErrorRate
from transceiver.metrics.records import FrameRecord, SlotRecord
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings

# Fewer frames than this can look precise by having met no fade.
_LEAST_FRAMES, _LEAST_CORRELATED = 100, 1000


@dataclass(kw_only=True)
class PointProgress(ErrorCounter):
    """A point's counts, with the rule that stops it.

    Attributes:
        correlated: whether frames close in time may fade together.
        budget: the most frames to run.
        trouble: why there was no link, in the latest batch that had none.
    """

    correlated: bool
    budget: int
    trouble: str | None = None
    done: bool = False

    @classmethod
    def of(cls, settings: Settings, on_radios: bool = False) -> "PointProgress":
        """That of a point which has not begun."""
        config, experiment = phy_config(settings), settings.experiment
        bits = (config.uplink if experiment.direction == "uplink" else config.downlink).bits
        if experiment.frame == "paper":
            bits = settings.frame.downlink_symbols * config.downlink.row_bits
        return cls(ErrorRate(bits), correlated=on_radios or settings.channel.redraw != 1, budget=settings.run.frames)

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
            and self.delivered >= (_LEAST_CORRELATED if self.correlated else _LEAST_FRAMES)
        ):
            low, high = self.interval()
            needed = min(needed, self.frames * ((high - low) / (2 * self.ber * precision)) ** 2)
        return max(math.ceil(needed) - self.frames, 0)


def counted_slot(record: FrameRecord, direction: str) -> SlotRecord:
    """The slot whose errors a point counts. A fallback is the whole frame's, since one estimate serves both slots."""
    slot = record.uplink if direction == "uplink" else record.downlink
    slot.fallback |= record.downlink.fallback
    return slot
