"""The one count of delivered slots and their errors, for a run, a replay and each point of a sweep."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path

from transceiver.metrics.intervals import ErrorRate, Series
from transceiver.metrics.records import BurstCounts, SlotRecord
from transceiver.settings.schema import ChannelSettings
from transceiver.support.files import is_json


def frames_are_correlated(channel: ChannelSettings | None, imposed: str | None = None) -> bool:
    """Whether frames close in time may fade together. They do unless each has a random draw of its own.

    `channel` is None where the channel is not ours to draw, and `imposed` is a profile that takes the place of its.
    """
    if channel is None or channel.redraw not in (1, None):
        return True
    # A measured channel is played in order. The file of an emulator on another host is known only by its name.
    path = Path(imposed or channel.profile)
    return is_json(path) if os.path.isfile(path) else path.suffix.lower() not in ("", ".csv", ".npz", ".mat")  # noqa: PTH113


@dataclass
class ErrorCounter:
    """One direction, with each frame's slots pooled. Its size does not grow with the number of frames.

    A sweep's folder stores its fields.

    Attributes:
        rate: the errors of the delivered slots.
        frames: the planned slots, delivered or lost.
        lost_bits: those of the lost slots in frames that were delivered.
        measured: in how many of them the levels were measured, whose sums are `signal` and `noise`.
        weakest: the least of those signal powers.
        mse, nmse: the estimate's squared error, and the same over the channel's power, in each slot.
    """

    rate: ErrorRate
    frames: int = 0
    fallback: int = 0
    clean_bits: int = 0
    packets: int = 0
    corrected: int = 0
    error_power: float = 0.0
    measured: int = 0
    signal: float = 0.0
    noise: float = 0.0
    weakest: float | None = None
    mse: Series = field(default_factory=Series)
    nmse: Series = field(default_factory=Series)
    lost_bits: int = 0

    def add(self, record: SlotRecord) -> None:
        """Count a planned slot. It is delivered if it was decoded, unless it is a downlink that missed its time."""
        self.frames += 1
        if record.fallback:
            self.fallback += 1
        if (counts := record.counts) and (record.slot.kind == "uplink" or (record.sent and not record.late)):
            errors, lost_slots = self._errors_in(counts)
            self.rate.add(errors)
            if lost_slots:
                self.lost_bits += self.rate.bits_per_frame * min(lost_slots, record.slot.count - 1) // record.slot.count
            self.clean_bits += counts.clean_bits
            if counts.packets or counts.corrected:
                self.packets += counts.packets
                self.corrected += counts.corrected
            self.error_power += float(counts.error_power)
        if record.levels and not record.disturbed:
            signal = float(record.levels.signal)
            self.measured += 1
            self.signal += signal
            self.noise += float(record.levels.noise)
            self.weakest = signal if self.weakest is None else min(self.weakest, signal)
        if record.estimate_error:
            error, power = record.estimate_error
            self.mse.add(error)
            self.nmse.add(error / power)

    def _errors_in(self, counts: BurstCounts) -> tuple[int, int]:
        """The errors that count, and how many of the frame's slots they leave out."""
        return counts.errors, counts.lost_slots

    @property
    def delivered(self) -> int:
        return self.rate.frames

    @property
    def lost(self) -> int:
        return self.frames - self.delivered

    @property
    def bits(self) -> int:
        """Those of the delivered slots."""
        return self.delivered * self.rate.bits_per_frame - self.lost_bits

    def ber_interval(self, correlated: bool) -> tuple[float, float]:
        """See `ErrorRate.interval`."""
        scale = 1 + self.lost_bits / self.bits if self.bits else 1.0
        low, high = self.rate.interval(correlated)
        return scale * low, min(scale * high, 1.0)

    @property
    def ber(self) -> float:
        """Over the delivered slots. NaN if there are none."""
        return self.rate.errors / self.bits if self.bits else math.nan
