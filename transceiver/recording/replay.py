"""Replay a run that afdm recorded: the link's own ends on recorded samples, led by the BS's journal."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from transceiver.link.base_station import BaseStation
from transceiver.link.fast_cycles import fast_cycles
from transceiver.link.loop import BsLoop, PlannedFrames
from transceiver.link.payload import packings
from transceiver.link.stream_reader import StreamReader
from transceiver.link.uplink_timing import UplinkTiming
from transceiver.metrics.link_monitor import LinkMonitor
from transceiver.metrics.records import Observer
from transceiver.metrics.result import Diagnosis, Percentiles, Result, Timing
from transceiver.metrics.run_statistics import RunStatistics, make_result
from transceiver.phy.downlink_transmitter import DownlinkTransmitter
from transceiver.radio.base import RadioInfo, end_name
from transceiver.recording.journal import Antennas, RecordingHeader, Step
from transceiver.recording.playback import Playback
from transceiver.recording.reader import Recording
from transceiver.recording.recorded_ue import RecordedUe, payload_of
from transceiver.recording.stream import RecordedRadio, Stream
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError

Progress = Callable[[int], None]


class RunReplay:
    """Without a UE's samples, its downlink's counts are those that it reported.

    Raises InputError unless all the streams are from one run.
    """

    def __init__(self, settings: Settings, bs: Stream, ues: Sequence[Stream], observers: Sequence[Observer]) -> None:
        header, config = bs.recording.own_header, phy_config(settings)
        for ue in ues:
            if _run_of(ue.recording.own_header) != _run_of(header):
                raise InputError(
                    f"{bs.recording.path} and {ue.recording.path} are from different runs. Give one of the files."
                )
        self._settings, self._config, self._header, self._streams = settings, config, header, [bs, *ues]
        self._ues = [
            RecordedUe(own, [each for each in ues if each.recording.own_header.user == own.user])
            for own in config.per_user
        ]
        radio = RecordedRadio(bs, header.radios["bs"], header.first)
        self._playback = playback = Playback(config, bs.recording, radio, self._ues, _joint_precoding(settings))
        playback.on_step = self._follow
        self._radios, self._antennas, self._reader = dict(header.radios), Antennas([]), StreamReader(config, radio)
        self._timings = [UplinkTiming(own, playback.send_beacon) for own in config.per_user]
        self._statistics = statistics_for(settings, bs.recording)
        self._monitor = LinkMonitor(config, settings.run.patience, self._statistics.counted_bits)
        # As in the run, so that even the roundings are the same.
        fast = fast_cycles(config, self._timings, playback.schemes[0])
        self._payloads = [payload_of(own, header) for own in config.per_user]
        self._loop = BsLoop(
            BaseStation(config, self._timings, playback, playback.calibration, fast),
            playback,
            self._payloads,
            playback.links,
            PlannedFrames(settings.run.frames),
            [*(timing.alignment for timing in self._timings), self._statistics, self._monitor, *observers],
            header.start.frame,
        )
        for user, timing in enumerate(self._timings):
            timing.begin(self._reader, radio.info.timestamps, ue_timestamps=True)
            if info := header.radios.get(end_name(user)):
                self._join(user, info, header.start.frame)

    def run(self, progress: Progress) -> Result:
        statistics = self._statistics
        self._loop.run(between=lambda: progress(statistics.planned))
        notes = [note for stream in self._streams for note in stream.notes] + self._notes_on_ues()
        ending = self._playback.ending
        if ending is None:
            notes.append(f"the recording was cut short, after {statistics.planned} of the planned frames.")
        elif diagnosis := ending.diagnosis:
            notes.append(f"the recorded run ended with this: {diagnosis.stage}: {diagnosis.message}")
            if diagnosis.aborts:
                self._loop.abandon()
        antennas, verdict = (ending and ending.antennas) or self._antennas, self._monitor.diagnosis(final=True)
        notes += antennas.notes + self._monitor.notes(verdict)
        result = replay_result(self._settings, statistics, self._radios, verdict, notes)
        return replace(result, calibrated=self._header.calibrated, antennas=antennas.figures)

    def _follow(self, step: Step) -> None:
        """Do what the recorded session did before this frame."""
        if step.joined:
            self._join(step.user, step.joined, step.frame)
        self._loop.set_absent(step.user, step.absent)
        self._monitor.setup.antennas_calibrated |= step.calibrating
        self._antennas = step.antennas or self._antennas

    def _join(self, user: int, radio: RadioInfo, frame: int) -> None:
        timestamps, self._radios[end_name(user)] = self._radios["bs"].timestamps, radio
        self._timings[user].begin(self._reader, timestamps, radio.timestamps)
        self._monitor.setup.timestamps &= timestamps and radio.timestamps
        self._payloads[user].restart()
        self._ues[user].join(frame)

    def _notes_on_ues(self) -> list[str]:
        if self._config.users == 1:
            if self._streams[1:]:
                return []
            if self._config.traits.conventional:
                return ["the UE's recording is not here, so the downlink could not be received again."]
            return ["the UE's recording is not here, so the downlink's counts are those of the recorded run."]
        return [
            f"UE {user} has no recording here of {ue.reported} frames, so their counts are those that it reported."
            for user, ue in enumerate(self._ues)
            if ue.reported
        ] + [
            f"{stream.recording.path.name} was not used, since the BS's recording has no UE that joined just then."
            for ue in self._ues
            for stream in ue.unused
        ]


def _joint_precoding(settings: Settings) -> DownlinkTransmitter | None:
    """The cheapest that poses the same problem as the recorded run's, if that precoded for several antennas."""
    if settings.radio.antennas == 1 or not phy_config(settings).traits.precodes:
        return None
    return DownlinkTransmitter(phy_config(replace(settings, link=replace(settings.link, precoder="mmse"))))


def statistics_for(settings: Settings, recording: Recording, of_one: bool = False) -> RunStatistics:
    config, packets = phy_config(settings), recording.journal and recording.header and recording.header.packets
    return RunStatistics(config, packings(config, settings.link.fec) if packets else None, of_one)


def replay_result(
    settings: Settings,
    statistics: RunStatistics,
    radios: dict[str, RadioInfo],
    diagnosis: Diagnosis | None,
    notes: list[str],
) -> Result:
    """The counts, marked as replayed and without times. `radios` still say what the samples came from."""
    result = make_result(settings, statistics, radios, diagnosis)
    untimed = Timing(None, Percentiles(None, None, None), result.timing.lead_s)
    return replace(result, source="replay", timing=untimed, notes=notes + result.notes)


def _run_of(header: RecordingHeader) -> tuple[object, ...]:
    """What the ends of one run have in common. One of several UEs may have been started at any frame."""
    settings = header.settings
    start = header.start if settings.link.users == 1 else replace(header.start, frame=0)
    link = replace(settings.link, user=None)
    return start, header.packets, settings.run.seed, settings.waveform, settings.frame, link
