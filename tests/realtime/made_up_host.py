"""A BS on a clock of its own, whose delays a test chooses. It follows the loop's rules for late and skipped frames."""

from types import SimpleNamespace

from transceiver.metrics import lead_meter, stalls
from transceiver.metrics.records import BurstCounts, FrameRecord, UeReport


class MadeUpHost:
    """It stands for the radio too. Each slot takes `compute_s`, after a wait of `delay_s(frame)`.

    The radio owns up to `latency_s` there and back, and has `unseen_s` more.
    """

    def __init__(self, monkeypatch, config, compute_s, latency_s=0.0, unseen_s=0.0, delay_s=lambda _: 0.0):
        self._config, self._compute_s, self._delay_s = config, compute_s, delay_s
        self._latency_s, self._unseen_s = latency_s, unseen_s
        self._rate, self._wall_s, self._cpu_s = config.rate_hz * config.oversampling, 0.0, 0.0
        clocks = SimpleNamespace(perf_counter=lambda: 1234 + self._wall_s, thread_time=lambda: self._cpu_s)
        for module in (lead_meter, stalls):
            monkeypatch.setattr(module, "time", clocks)

    def now(self):
        return round((self._wall_s - self._latency_s / 2) * self._rate)

    def earliest(self):
        return round((self._wall_s + self._latency_s / 2) * self._rate)

    def run(self, frames, observers, unreported=()):
        """Returns the share of the slots that were late."""
        late = []
        for frame in frames:
            record = self._step(frame)
            for observer in observers:
                observer.on_frame(record)
            if frame not in unreported:
                record.join(UeReport(frame, True, downlink=None if record.downlink.late else BurstCounts(0, 0, 0.0)))
            for observer in observers:
                observer.on_closed(record)
            late += [slot.late for slot in record.downlinks]
        return sum(late) / len(late)

    def _step(self, frame):
        config, record = self._config, FrameRecord(frame, self._config.schedule, planned=True)
        if self.earliest() > config.radio_count(frame, config.schedule.slots[-1].start):
            record.mark_late()
            return record
        for slot in record.downlinks:
            start_s = config.radio_count(frame, slot.slot.start - config.edge) / self._rate
            arrives_s = start_s - config.least_lead_s + self._latency_s / 2
            self._wall_s = max(self._wall_s, arrives_s) + self._delay_s(frame) * (not slot.slot.index) + self._compute_s
            self._cpu_s += self._compute_s
            slot.written_at, slot.turnaround_s = 1234 + self._wall_s, self._compute_s
            slot.late = self._wall_s + self._latency_s / 2 + self._unseen_s > start_s
            slot.sent = not slot.late
        record.pool()
        record.uplink.found = True
        return record
