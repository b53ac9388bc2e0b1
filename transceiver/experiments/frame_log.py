"""A ledger for sweeps: it hands out each frame's own counts, and does not give up on a bad link."""

from collections import deque
from collections.abc import Callable

from transceiver.experiments.tally import Trial
from transceiver.link.control.messages import Report
from transceiver.metrics.diagnosis import Judge
from transceiver.metrics.records import Record
from transceiver.metrics.result import Diagnosis
from transceiver.metrics.run_statistics import Ledger
from transceiver.phy.config import Plan


class _Lenient(Judge):
    """Once the link has come up, a bad stretch is a result: its frames are counted, or counted as lost."""

    def verdict(self, final: bool = False) -> Diagnosis | None:
        return None if self._up else super().verdict(final)


class FrameLog(Ledger):
    """Calls `on_frame` with the number and the trial of each planned frame, in order."""

    def __init__(self, plan: Plan, on_frame: Callable[[int, Trial], None]) -> None:
        super().__init__(plan)
        self.judge = _Lenient(plan)
        self._on_frame, self._direction = on_frame, plan.settings.experiment.direction
        self._unsettled: deque[Record] = deque()

    def enter(self, record: Record) -> None:
        super().enter(record)
        self._unsettled.append(record)

    def settle(self, report: Report) -> None:
        super().settle(report)
        while self._unsettled and self._unsettled[0].frame <= report.frame:
            record = self._unsettled.popleft()
            if self.counts(record.frame):
                self._hand_out(record, report if report.frame == record.frame else Report(record.frame))

    def abandon(self) -> None:
        if self._unsettled:
            self.settle(Report(self._unsettled[-1].frame))

    def _hand_out(self, record: Record, report: Report) -> None:
        burst, levels = report.downlink if record.sent and not record.late else None, report.levels
        if self._direction == "uplink":
            burst, levels = record.uplink, record.levels
        powers = (float(levels.signal), float(levels.noise)) if levels else None
        self._on_frame(record.frame, Trial(burst.errors if burst else None, record.fallback, levels=powers))
