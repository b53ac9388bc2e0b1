"""The count of a run: every frame from the first planned one on is delivered or lost."""

import math
import time
from collections import Counter, deque
from dataclasses import dataclass

from transceiver.link.control.messages import Burst, Levels, Report
from transceiver.link.control.session import LAG
from transceiver.metrics.diagnosis import Judge
from transceiver.metrics.intervals import Durations, ErrorRate
from transceiver.metrics.records import Record
from transceiver.metrics.result import Direction, Frames, PredictionSummary, Timing, Transmission
from transceiver.phy.config import Plan
from transceiver.traffic.counts import Data, Packets

# The link is up when this many uplinks have been found. Counting starts at a round frame after that, so
# that runs which differ a little meet the same channels.
_UPLINKS_TO_START, _ROUND = 4, 16


def decibels(ratio: float) -> float | None:
    """10 log10, or None where that has no value."""
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else None


@dataclass
class _Tally:
    """One direction. `slots` is the packets in a burst, with real data."""

    rate: ErrorRate
    slots: int = 0
    packets: int = 0
    corrected: int = 0
    clean_bits: int = 0
    error_power: float = 0.0
    measured: int = 0
    signal: float = 0.0
    noise: float = 0.0

    def add(self, burst: Burst | None, levels: Levels | None) -> None:
        if burst is not None:
            self.rate.add(burst.errors)
            self.clean_bits += burst.clean_bits
            self.error_power += burst.error_power
            self.packets, self.corrected = self.packets + burst.packets, self.corrected + burst.corrected
        if levels is not None:
            self.measured, self.signal, self.noise = (
                self.measured + 1,
                self.signal + levels.signal,
                self.noise + levels.noise,
            )

    def packet_counts(self, planned: int) -> Packets:
        sent = planned * self.slots
        failed = sent - self.packets
        return Packets(sent, failed, failed / sent if sent else None, self.corrected, self.clean_bits // 8)

    def summary(self, planned: int, airtime_s: float, correlated: bool) -> Direction:
        rate = self.rate
        bits, planned_bits = rate.frames * rate.bits_per_frame, planned * rate.bits_per_frame
        return Direction(
            bits,
            rate.errors,
            rate.errors / bits if bits else None,
            rate.interval(correlated),
            (rate.errors + (planned_bits - bits) / 2) / planned_bits if planned else None,
            self.clean_bits / (planned * airtime_s) if planned else 0.0,
            decibels(self.signal / self.noise) if self.noise else None,
            decibels(self.noise / self.measured) if self.measured else None,
            decibels(self.error_power / rate.frames) if bits else None,
        )


class Ledger:
    """Joins the BS's record of each frame with the UE's report of it.

    Attributes:
        stages: how many planned frames passed, or met, each stage.
        ue_transmission: the UE's latest figures.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._open = plan, deque[Record]()
        self._down, self._up = _Tally(ErrorRate(plan.downlink_bits)), _Tally(ErrorRate(plan.uplink_bits))
        self._turnaround = Durations()
        self._began = self._ended = self._earlier_s = 0.0
        self._error = self._power = 0.0
        self.planned = 0
        self.stages = Counter(dict.fromkeys(_STAGES, 0))
        self.begin_session()

    def begin_session(self) -> None:
        """After `abandon`: frame numbers start afresh, and the link must come up again before any is counted."""
        self._before, self._frames = self.planned, self._plan.settings.run.frames - self.planned
        self._uplinks, self._first = 0, math.inf
        self._earlier_s, self._began, self._ended = self._wall_s(), 0.0, 0.0
        self.judge, self.ue_transmission = Judge(self._plan), Transmission()

    @property
    def finished(self) -> bool:
        """Whether every frame that was asked for has been settled."""
        return self.planned >= self._before + self._frames

    def counts(self, frame: int) -> bool:
        """Whether this frame is one of those planned."""
        return self._first <= frame < self._first + self._frames

    def is_over(self, frame: int) -> bool:
        """Whether this frame comes after those planned."""
        return frame >= self._first + self._frames

    def count_packets(self) -> None:
        """The bursts carry real data, so errors are counted on their known bits alone. Call it before any frame."""
        if not self._down.slots:
            packings = self._plan.packing("downlink"), self._plan.packing("uplink")
            self._down, self._up = (_Tally(ErrorRate(packing.known_bits), packing.slots) for packing in packings)

    def end_with(self, frame: int) -> None:
        """Plan no frame after this one."""
        self._frames = int(min(self._frames, frame + 1 - self._first))

    def add_planned(self, record: Record, report: Report) -> None:
        """Count a frame outright, for a caller that knows by itself which frames are planned."""
        self._first, self._frames = record.frame, 1
        self._close(record, report)

    def enter(self, record: Record) -> None:
        """Take the BS's record of the next frame."""
        self._open.append(record)
        self._uplinks += record.found
        if self._uplinks >= _UPLINKS_TO_START and self._first == math.inf:
            self._first = -(-(record.frame + LAG + 3) // _ROUND) * _ROUND
        if record.frame < self._first:
            self._began = time.perf_counter()
        elif self.counts(record.frame):
            self._ended = time.perf_counter()

    def mark_late(self, frame: int) -> None:
        """The radio dropped this frame's downlink."""
        for record in self._open:
            record.late |= record.frame == frame

    def settle(self, report: Report) -> None:
        """Close every frame up to the report's. Those that the UE passed over are lost."""
        self.ue_transmission = report.transmit or self.ue_transmission
        while self._open and self._open[0].frame <= report.frame:
            record = self._open.popleft()
            self._close(
                record,
                report if record.frame == report.frame else Report(record.frame, trouble=report.trouble),
            )

    def abandon(self) -> None:
        """The session has ended early. Frames that the UE has not reported are lost."""
        while self._open:
            record = self._open.popleft()
            self._close(record, Report(record.frame))

    def frames(self) -> Frames:
        """The counts so far."""
        delivered = self._down.rate.frames
        return Frames(self.planned, delivered, self.planned - delivered, self.stages["late"], self.stages["fallback"])

    def directions(self, correlated: bool) -> tuple[Direction, Direction]:
        """The downlink and the uplink so far."""
        down, up = (tally.summary(self.planned, self._plan.airtime_s, correlated) for tally in (self._down, self._up))
        return down, up

    def data(self) -> Data | None:
        """The packets so far, if there are any."""
        down, up = (tally.packet_counts(self.planned) for tally in (self._down, self._up))
        return Data(down, up) if self._down.slots else None

    def timing(self) -> Timing:
        """The speed so far."""
        frames = self.planned + sum(self.counts(record.frame) for record in self._open)
        factor = frames * self._plan.airtime_s / wall_s if (wall_s := self._wall_s()) else None
        return Timing(factor, self._turnaround.milliseconds())

    def prediction(self) -> PredictionSummary:
        """What the tracker expects of itself so far."""
        error_db = decibels(self._error / self._power) if self._power else None
        return PredictionSummary(error_db, self.stages["unpredictable"], self.stages["with_history"])

    def _wall_s(self) -> float:
        return self._earlier_s + max(self._ended - self._began, 0.0)

    def _close(self, record: Record, report: Report) -> None:
        if self.is_over(record.frame):
            return
        counted = self.counts(record.frame)
        self.judge.see(record, report, counted)
        if not counted:
            return
        downlink = report.downlink if record.sent and not record.late else None
        self.planned += 1
        self._down.add(downlink, report.levels)
        self._up.add(record.uplink, record.levels)
        if record.turnaround_s is not None:
            self._turnaround.add(record.turnaround_s)
        if prediction := record.prediction:
            self._error, self._power = self._error + prediction.error, self._power + prediction.power
        passed = (
            report.beacon,
            record.found,
            record.sent and not record.late,
            downlink is not None,
            record.late,
            report.uplink_late,
            record.fallback,
            self.judge.unpredictable(record),
            prediction is not None and prediction.with_history,
            bool(record.levels and record.levels.clipped),
            bool(report.levels and report.levels.clipped),
        )
        self.stages.update(name for name, met in zip(_STAGES, passed, strict=True) if met)


_STAGES = (
    "beacon_heard",
    "uplink_found",
    "downlink_sent",
    "downlink_locked",
    "late",
    "uplink_late",
    "fallback",
    "unpredictable",
    "with_history",
    "bs_clipped",
    "ue_clipped",
)
