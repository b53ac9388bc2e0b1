"""A point's counts. All users of a frame are one trial, since they are precoded together and fade together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.experiments.campaign import counted_bits
from transceiver.metrics.counter import ErrorCounter, frames_are_correlated
from transceiver.metrics.intervals import ErrorRate
from transceiver.metrics.papr import added, papr_counts
from transceiver.metrics.records import BurstCounts, FrameRecord, Levels, SlotRecord
from transceiver.phy.parameters import precoder_traits
from transceiver.phy.schedule import Slot
from transceiver.settings.schema import Settings

# Fewer frames than this can look precise by having met no fade.
_MIN_FRAMES, _MIN_CORRELATED = 100, 1000


@dataclass
class Scores:
    """What is measured beside the errors.

    Attributes:
        papr: of the data symbols that were sent, as `papr_counts` gives it.
        prediction_error, channel_power: sums over the predictions that could be tested.
    """

    papr: list[int] = field(default_factory=list)
    prediction_error: float = 0.0
    channel_power: float = 0.0

    def add(self, other: "Scores") -> None:
        self.papr = added(self.papr, other.papr)
        self.add_prediction(other.prediction_error, other.channel_power)

    def add_prediction(self, error: float, channel_power: float) -> None:
        self.prediction_error += float(error)
        self.channel_power += float(channel_power)

    def add_burst(self, samples: Array, slot: Slot, n: int) -> None:
        """Those of one or more bursts of `slot`, (..., samples)."""
        symbols = samples.reshape(-1, slot.symbols, slot.length // slot.symbols)
        self.papr = added(self.papr, papr_counts(symbols[:, slot.data_rows, -n:]))

    def add_downlinks(self, records: Sequence[SlotRecord], n: int) -> None:
        if bursts := [
            each.signals.transmitted for each in records if each.sent and each.signals.transmitted is not None
        ]:
            self.add_burst(np.array(bursts), records[0].slot, n)


class Outcome(NamedTuple):
    """What one batch gives for one point. The fields from `unpredictable` on are those of `PointProgress`.

    `slots` has each frame's users in turn. `started` says whether any frame ran, so that a plug-in that failed had
    worked before.
    """

    slots: list[SlotRecord]
    unpredictable: int = 0
    trouble: str | None = None
    diagnosis: str | None = None
    link_notes: tuple[str, ...] = ()
    failure: str | None = None
    started: bool = True
    scores: Scores | None = None


class _AfterDecoding(ErrorCounter):
    """With the code, errors are counted after decoding."""

    def _errors_in(self, counts: BurstCounts) -> tuple[int, int]:
        return super()._errors_in(counts) if counts.decoded_errors is None else (counts.decoded_errors, 0)


@dataclass
class UserCounts:
    """One user's part of a point's delivered bits and their errors."""

    bits: int = 0
    errors: int = 0

    @property
    def ber(self) -> float:
        """NaN if none of its frames was delivered."""
        return self.errors / self.bits if self.bits else math.nan


@dataclass(kw_only=True)
class PointProgress(_AfterDecoding):
    """A point's counts over all its users, with the rule that stops it.

    Attributes:
        correlated: whether frames close in time may fade together.
        budget: the most frames to run.
        users: each one's own, if there are several.
        partly_lost: the frames that some of those lost, and not all.
        unpredictable: the frames whose prediction the BS expected to be too poor.
        trouble: why there was no link, in the latest batch that had none.
        diagnosis, link_notes: of the latest run of the link that counted all its frames, and had any.
        failure: how a plug-in failed. The point is then done, and its counts are no result.
        inherited: the frames from a version that counted no blocks.
        outdated: what else is wrong with those.
        before_last_batch: the counts then, if the budget cut that batch short.
    """

    correlated: bool
    budget: int
    users: list[UserCounts] = field(default_factory=list)
    partly_lost: int = 0
    unpredictable: int = 0
    trouble: str | None = None
    diagnosis: str | None = None
    link_notes: list[str] = field(default_factory=list)
    failure: str | None = None
    inherited: int = 0
    outdated: str | None = None
    done: bool = False
    scores: Scores = field(default_factory=Scores)
    before_last_batch: "PointProgress | None" = None

    @classmethod
    def of(cls, settings: Settings, on_radios: bool = False) -> "PointProgress":
        correlated = frames_are_correlated(None if on_radios else settings.channel)
        count = settings.link.users
        rate, users = ErrorRate(count * counted_bits(settings)), [UserCounts() for _ in range(count * (count > 1))]
        return cls(rate, correlated=correlated, budget=settings.run.frames, users=users)

    def extended(self, budget: int, precision: float) -> "PointProgress":
        """With a larger budget or a finer precision. A short batch is run again in full, as it would have been."""
        counts = replace(
            self.before_last_batch or self if budget > self.budget and not self.failure else self, budget=budget
        )
        counts.done = counts.frames_left(precision) == 0
        return counts

    def take(self, outcome: Outcome) -> None:
        slots, users = outcome.slots, len(self.users) or 1
        for at in range(0, len(slots), users):
            self.add(self._pool(slots[at : at + users]) if self.users else slots[at])
        self.unpredictable += outcome.unpredictable
        self.scores.add(outcome.scores or Scores())
        self.trouble, self.diagnosis = outcome.trouble or self.trouble, outcome.diagnosis or self.diagnosis
        self.link_notes, self.failure = list(outcome.link_notes) or self.link_notes, outcome.failure or self.failure

    def _pool(self, slots: Sequence[SlotRecord]) -> SlotRecord:
        """Count each user's slot of one frame for that user, and return one that stands for them all."""
        alone = [_AfterDecoding(ErrorRate(self.rate.bits_per_frame // len(slots))) for _ in slots]
        for user, counter, slot in zip(self.users, alone, slots, strict=True):
            counter.add(slot)
            user.bits, user.errors = user.bits + counter.bits, user.errors + counter.rate.errors
        count = len(slots) * max(each.slot.count for each in slots)
        pooled = SlotRecord(slots[0].frame, replace(slots[0].slot, count=count), sent=True)
        pooled.fallback = any(each.fallback for each in slots)
        if delivered := [each for each in alone if each.delivered]:
            self.partly_lost += len(delivered) < len(slots)
            pooled.counts = BurstCounts(
                errors=sum(each.rate.errors for each in delivered),
                clean_bits=sum(each.clean_bits for each in delivered),
                error_power=fmean(each.error_power for each in delivered),
                lost_slots=round(count * (1 - sum(each.bits for each in delivered) / self.rate.bits_per_frame)),
            )
        if heard := [each for each in alone if each.measured]:
            pooled.levels = Levels(fmean(each.signal for each in heard), fmean(each.noise for each in heard), 0.0)
        if errors := [each.estimate_error for each in slots if each.estimate_error]:
            pooled.estimate_error = fmean(error for error, _ in errors), fmean(power for _, power in errors)
        return pooled

    @property
    def lost(self) -> int:
        """The frames that any user lost."""
        return super().lost + self.partly_lost

    @property
    def clean_share(self) -> float:
        """The share of the blocks, lost ones included, that arrived with no error. NaN if it is not known."""
        known = self.frames and not self.inherited
        return self.clean_bits / (self.frames * self.rate.bits_per_frame) if known else math.nan

    def interval(self) -> tuple[float, float]:
        # No errors say nothing of how long a fade lasts, but the measured levels can show that there was none.
        steady = self.weakest is not None and not self.lost and self.weakest > 0.5 * self.signal / self.frames
        return self.ber_interval(self.correlated and not (steady and self.rate.errors == 0))

    def frames_left(self, precision: float) -> int:
        """0 if the budget is spent or the precision is met. Otherwise a guess at how many more that takes."""
        needed = 0.0 if self.failure else float(self.budget)
        if precision and self.rate.errors and self.delivered >= (_MIN_CORRELATED if self.correlated else _MIN_FRAMES):
            low, high = self.interval()
            needed = min(needed, self.frames * ((high - low) / (2 * self.ber * precision)) ** 2)
        return max(math.ceil(needed) - self.frames, 0)


def counted_slot(record: FrameRecord, direction: str) -> SlotRecord:
    """The slot whose errors a point counts. A fallback is the whole frame's, since one estimate serves both slots."""
    slot = record.uplink if direction == "uplink" else record.downlink
    slot.fallback |= record.downlink.fallback
    return slot


def is_tested(settings: Settings, correlated: bool) -> bool:
    """Whether the link's later pilots show the error of what its downlink was precoded for."""
    return correlated and settings.link.predict and precoder_traits(settings.link.precoder).precodes
