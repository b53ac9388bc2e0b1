"""The recorder and the live view at one end. They only watch, and do their work once a frame's deadline is past."""

from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.link.control.messages import Report, Start
from transceiver.metrics.records import Record
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import Plan
from transceiver.radio.base import Event, Radio, RadioInfo, Role
from transceiver.recording.journal import End, Header, Step
from transceiver.runtime.options import RunOptions
from transceiver.view.feed import Feed
from transceiver.view.probe import Probe

# While the link comes up, its frames look like those of one that never will.
_FRAMES_TO_COME_UP = 40


class Tap:
    """A `Radio` around another, which keeps what that one has answered."""

    def __init__(self, radio: Radio) -> None:
        self._radio = radio
        self.write, self.earliest = radio.write, radio.earliest
        self.set_gains, self.close = radio.set_gains, radio.close
        self.reads: list[tuple[int, Array]] = []
        self.clock: list[int] = []
        self.happened: list[Event] = []

    @property
    def info(self) -> RadioInfo:
        return self._radio.info

    def read(self, start: int, count: int) -> Array:
        self.reads.append((start, samples := self._radio.read(start, count)))
        return samples

    def now(self) -> int:
        self.clock.append(count := int(self._radio.now()))
        return count

    def events(self) -> list[Event]:
        self.happened += (events := self._radio.events())
        return events

    def forget(self) -> None:
        """Begin the next frame."""
        self.reads, self.clock, self.happened = [], [], []


class Instruments:
    """The link must use `radio`, and the BS must put `probe` around its estimator. Call `begin` after the link's."""

    def __init__(self, extras: RunOptions, end: Role, plan: Plan, radio: Radio) -> None:
        self._end, self._plan, self.radio = end, plan, Tap(radio)
        self._feed = Feed(extras.view) if extras.view else None
        self.probe = Probe(self._feed, end, plan.settings) if self._feed else None
        self._recorder, self._frames = None, 0
        self._reports: list[Report] = []
        if extras.record:
            from transceiver.recording.recorder import Recorder

            self._recorder = Recorder(Path(extras.record))

    def begin(self, start: Start, radios: dict[str, RadioInfo], packets: bool, calibrated: bool = False) -> None:
        """The frames begin."""
        if self._recorder:
            header = Header(
                end=self._end,
                settings=self._plan.settings,
                radios=dict(radios),
                start=start,
                first=self.radio.clock[0],
                packets=packets,
                calibrated=calibrated,
            )
            self._recorder.begin(header, self._plan)
        self.radio.forget()

    def took(self, report: Report) -> None:
        """The BS has taken a report."""
        if self._recorder:
            self._reports.append(replace(report, sounding=None, transmit=None, udp=None))
        if self.probe:
            self.probe.see_report(report)

    def after_bs(self, record: Record, last: bool, verdict: Callable[[bool], Diagnosis | None]) -> None:
        """The BS has run a frame, which may be the `last` that it plans."""
        reports, self._reports = self._reports, []
        self._frames += 1
        if self.probe:
            self.probe.see_record(record)
            if self.probe.due:
                self.probe.send(self._latest(), verdict(self._frames > _FRAMES_TO_COME_UP))
        skipped, sent, fallback = record.levels is None, bool(record.sent), bool(record.fallback)
        step = Step(record.frame, reports=reports, skipped=skipped, sent=sent, fallback=fallback, last=last)
        self._keep(step, ["uplink"] * len(self.radio.reads))

    def after_ue(self, report: Report, values: Array | None, counted: bool) -> None:
        """The UE has run a frame, and decided on `values`."""
        if self.probe:
            self.probe.see_report(report, values)
            if self.probe.due:
                self.probe.send(self._latest(), report.trouble)
        self._keep(Step(report.frame, counted=counted), ["beacon", "downlink"] if report.levels else ["search"])

    def end_bs(self, diagnosis: Diagnosis | None) -> None:
        """The BS has run its last frame."""
        if self._recorder:
            self._recorder.add(End(self._reports, diagnosis), [])

    def close(self) -> None:
        """Raises LinkError if the recording could not be written to its end."""
        if self._feed:
            self._feed.close()
        if self._recorder:
            self._recorder.close()

    def _latest(self) -> Array | None:
        return self.radio.reads[-1][1] if self.radio.reads else None

    def _keep(self, step: Step, labels: list[str]) -> None:
        tap = self.radio
        if self._recorder:
            stretches = [(label, *read) for label, read in zip(labels, tap.reads, strict=True)]
            self._recorder.add(replace(step, clock=tap.clock, events=tap.happened), stretches)
        tap.forget()
