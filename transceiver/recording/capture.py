"""Turns one end's records, and all that its radio answered, into the entries of a recording."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.link.control.messages import Start
from transceiver.metrics.records import FrameRecord, Observer, UeReport
from transceiver.metrics.result import Diagnosis
from transceiver.radio.base import Event, Radio, RadioInfo, Role
from transceiver.recording.journal import TRANSMITTED, Antennas, End, RecordingHeader, Step, format_of
from transceiver.recording.recorder import Recorder, Stretch
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings


class RadioTap:
    """A `Radio` around another, which keeps what that one has answered.

    Attributes:
        bursts: if it `keeps_writes`, each that has been written to its end, as the start and samples of its parts.
    """

    def __init__(self, radio: Radio, keeps_writes: bool = False) -> None:
        self._radio, self._keeps_writes, self.earliest = radio, keeps_writes, radio.earliest
        self.bursts: list[list[tuple[int, Array]]] = []
        self._parts: list[tuple[int, Array]] = []
        self.set_gains, self.close = radio.set_gains, radio.close
        self.reads: list[tuple[int, Array]] = []
        self.clock: list[int] = []
        self.reported: list[Event] = []

    @property
    def info(self) -> RadioInfo:
        return self._radio.info

    def read(self, start: int, count: int) -> Array:
        self.reads.append((start, samples := self._radio.read(start, count)))
        return samples

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        self._radio.write(start, samples, more)
        if self._keeps_writes:
            self._parts.append((start, samples))
            if not more:
                self.bursts, self._parts = [*self.bursts, self._parts], []

    def now(self) -> int:
        self.clock.append(count := int(self._radio.now()))
        return count

    def events(self) -> list[Event]:
        self.reported += (events := self._radio.events())
        return events

    def reset(self) -> None:
        self.reads, self.clock, self.reported = [], [], []


class Capture(Observer):
    """Records in `folder`. The end must use `radio`, and call `begin` once it has begun to read.

    With `transmitted` it also records what the end hands to its radio.

    Attributes:
        antennas: set it at a BS with several, to give their figures so far.
    """

    def __init__(self, folder: Path, end: Role, settings: Settings, radio: Radio, transmitted: bool = False) -> None:
        self._recorder, self._end, self._settings = Recorder(folder), end, settings
        self.radio, self._sent = RadioTap(radio, transmitted), Recorder(folder / TRANSMITTED, transmitted=True)
        self._config, self._was_calibrating = phy_config(settings), False
        self._reports: dict[int, list[UeReport]] = defaultdict(list)
        self._joined: dict[int, RadioInfo] = {}
        self.antennas: Callable[[], Antennas | None] = lambda: None

    def begin(
        self, start: Start, radios: dict[str, RadioInfo], packets: bool, calibrated: bool = False, returns: int = 0
    ) -> None:
        """`returns` is how often a UE has come back to the session."""
        header = RecordingHeader(
            format=format_of(self._settings),
            end=self._end,
            settings=self._settings,
            radios=dict(radios),
            start=start,
            first=self.radio.clock[0],
            packets=packets,
            calibrated=calibrated,
        )
        self._recorder.begin(header, returns)
        self._not_begun: tuple[RecordingHeader, int] | None = header, returns
        self.radio.reset()
        self._joined.clear()

    def join(self, user: int, radio: RadioInfo) -> None:
        """A UE has come to the BS between two frames."""
        self._joined[user] = radio

    def on_closed(self, record: FrameRecord) -> None:
        if self._end == "bs" and (report := record.report):
            # Among several users, the BS searches only for a UE that says that it transmits.
            transmit = report.transmit if self._config.users > 1 else None
            self._reports[record.user].append(replace(report, sounding=None, transmit=transmit, udp=None))

    def on_frame(self, record: FrameRecord) -> None:
        tap, config = self.radio, self._config
        if self._end == "bs":
            step, slots = self._bs_step(record), config.whole_schedule.of_kind("uplink")
            users = (slot.user if config.users > 1 else None for slot in slots)
            stretches = [Stretch("uplink", *read, user) for read, user in zip(tap.reads, users, strict=False)]
        else:
            step = Step(record.frame, tap.clock, tap.reported, counted=record.planned)
            labels = ["beacon", "downlink"] if record.downlink.levels else ["search"]
            stretches = [Stretch(label, *read) for label, read in zip(labels, tap.reads, strict=True)]
        self._recorder.add(step, stretches)
        tap.reset()
        self._keep_bursts(record.frame)

    def end(self, diagnosis: Diagnosis | None) -> None:
        """The BS has run its last frame."""
        for user in range(self._config.users):
            self._recorder.add(End(self._reports.pop(user, []), diagnosis, user, None if user else self.antennas()), [])

    def close(self) -> None:
        """Raises LinkError if the recording could not be written to its end."""
        try:
            self._recorder.close()
        finally:
            self._sent.close()

    def _keep_bursts(self, frame: int) -> None:
        """The BS's file is in whole frames. Each begins a little early, since a burst's pulse does."""
        bursts, self.radio.bursts = self.radio.bursts, []
        length, early = self._config.frame_samples, self._config.edge * self._config.oversampling
        for parts in bursts:
            start, samples = parts[0][0], np.concatenate([part for _, part in parts], axis=-1)
            number = (start + early) // length
            if self._not_begun:
                (header, returns), self._not_begun = self._not_begun, None
                self._sent.begin(replace(header, first=number * length - early), returns)
            # A UE has a count of its own, and writes its uplinks a frame ahead.
            step = Step(number if self._end == "bs" else frame + 1, [], [])
            self._sent.add(step, [Stretch("burst", start, samples)])

    def _bs_step(self, record: FrameRecord) -> Step:
        tap, slots = self.radio, record.downlinks if self._config.cycle else []
        has_calibrated, self._was_calibrating = self._was_calibrating and not record.calibrating, record.calibrating
        return Step(
            record.frame,
            tap.clock,
            tap.reported,
            reports=self._reports.pop(record.user, []),
            skipped=not (record.user or tap.reads),
            sent=bool(record.downlink.sent),
            fallback=bool(record.downlink.fallback),
            last=record.last,
            unsent_slots=[each.slot.index for each in slots if not each.sent],
            fallback_slots=[each.slot.index for each in slots if each.fallback],
            user=record.user,
            joined=self._joined.pop(record.user, None),
            absent=record.absent,
            calibrating=record.calibrating,
            antennas=self.antennas() if has_calibrated else None,
        )
