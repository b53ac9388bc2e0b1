"""Replay one direction without the BS's journal: the UE's recording alone, or another program's samples.

Those have no frame numbers, and the sync symbols and test bits depend on the number. So it is searched for, as a
bit error tester searches for the phase of its pattern.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace as replace_fields
from itertools import islice

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.sync.beacon import TAGS
from transceiver.link.base_station import BaseStation
from transceiver.link.beacon_search import BeaconSearch
from transceiver.link.control.messages import Start, UeLink
from transceiver.link.loop import BsLoop, PlannedFrames
from transceiver.link.noise_ratio import UsualNoise
from transceiver.link.payload import SeededBits
from transceiver.link.policy import Policy, make_scheme
from transceiver.link.sender import Sender
from transceiver.link.stream_reader import StreamReader
from transceiver.link.uplink_timing import UplinkTiming
from transceiver.link.user_equipment import UserEquipment
from transceiver.metrics.records import BurstCounts, FrameRecord, Observer, Reception, Signals, SlotRecord
from transceiver.metrics.result import Frames, Result
from transceiver.metrics.run_statistics import RunStatistics
from transceiver.phy.bursts import Decoded
from transceiver.phy.config import NOISE_SAMPLES, PhyConfig
from transceiver.phy.downlink_receiver import DownlinkReceiver
from transceiver.phy.schedule import Schedule, Slot
from transceiver.phy.sync import beacon_finder
from transceiver.radio.base import RadioInfo, Role
from transceiver.recording.cycle_search import BITS_TO_MATCH, MAX_TRIES, CycleSearch
from transceiver.recording.diagnosis import GUESSING, diagnose
from transceiver.recording.recorded_ue import replay_ue
from transceiver.recording.replay import Progress, replay_result, statistics_for
from transceiver.recording.stream import RecordedRadio, Stream
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import signals

# The file must begin within this many frames of its run's start.
_SEARCHED_FRAMES = 2**17
_FILE = RadioInfo("replay", "file", False, True, 0.0, 0.0)
# Of a long outage, only this many frames keep their levels until the next burst shows that they count.
_MAX_WAITING = 10_000
# After samples were lost without a mark, the uplink's bits are sought in this many of the following frames.
_SKIPPED_FRAMES = 1024


def replay_end(
    settings: Settings, stream: Stream, end: Role, observers: Sequence[Observer], progress: Progress
) -> Result:
    """Count the frames from the first burst that was received to the last."""
    config, recording = phy_config(settings), stream.recording
    statistics, notes = statistics_for(settings, recording, of_one=True), list(stream.notes)
    direction = "downlink" if end == "ue" else "uplink"
    uplinks = _uplinks_in_cycles if config.cycle else _uplinks
    records = _downlinks(settings, stream) if end == "ue" else uplinks(settings, stream, observers, notes)
    garbled = 0
    for record in _first_to_last_received(records, config.schedule):
        garbled += _is_garbled(record.uplink) or _is_garbled(record.downlink)
        statistics.on_closed(record)
        progress(statistics.planned)
    trouble = diagnose(settings, stream, end, statistics.downlink if end == "ue" else statistics.uplink)
    if garbled and not (trouble or recording.journal):
        notes.append(
            f"in {garbled} of the counted bursts, over {GUESSING:.0%} of the bits are wrong. That takes a very deep "
            "fade, or lost samples. If the recorder overflowed, mark the gaps with core:global_index."
        )
    notes.append(f"only the {direction} was replayed, from the first burst that was received to the last.")
    result = replay_result(settings, statistics, recording.header.radios if recording.header else {}, trouble, notes)
    empty, uplink = RunStatistics(config), statistics.uplink
    nothing = empty.direction(empty.downlink, correlated=False)
    frames = Frames(uplink.frames, uplink.delivered, uplink.lost, 0, 0)
    parts: dict[Role, dict[str, object]] = {
        "ue": {"uplink": nothing, "data": None},
        "bs": {"downlink": nothing, "frames": frames, "slots": empty.slots()},
    }
    own = replace(result.users[0], **parts[end])
    # As in any result, a user's place in the list is its number. Nothing is known of the others.
    users = [own if user == config.user else empty.summary(correlated=False) for user in range(config.users)]
    return replace(result, **parts[end], users=users, user=config.user if config.users > 1 else None)


def _is_garbled(record: SlotRecord) -> bool:
    """Whether the bits of the slots that were received are no better than a guess."""
    counts, slot = record.counts, record.slot
    return counts is not None and counts.errors > GUESSING * slot.bits * (1 - counts.lost_slots / slot.count)


def _first_to_last_received(records: Iterator[FrameRecord], schedule: Schedule) -> Iterator[FrameRecord]:
    """Each number once, in order. Those that the UE passed over while it searched are lost."""
    waiting: list[FrameRecord] = []
    expected: int | None = None
    for record in records:
        signals.check()
        received = record.uplink.counts or record.downlink.counts
        if received or (expected is not None and len(waiting) < _MAX_WAITING):
            waiting.append(record)
        if received:
            for kept in waiting:
                for frame in range(kept.frame if expected is None else expected, kept.frame + 1):
                    yield kept if frame == kept.frame else FrameRecord(frame, schedule, planned=True)
                    expected = frame + 1
            waiting.clear()


def _downlinks(settings: Settings, stream: Stream) -> Iterator[FrameRecord]:
    """Only the BS could tell what was sent, so a burst that was received counts as sent."""
    journalled = (record for _, record in replay_ue(phy_config(settings), stream) if record.planned)
    noise = UsualNoise()
    for record in journalled if stream.recording.journal else _searched(settings, stream):
        noise.screen(record.downlink)
        record.planned, record.uplink.late = True, False
        record.downlink.sent, record.downlink.signals = record.downlink.counts is not None, Signals()
        yield record


def _searched(settings: Settings, stream: Stream) -> Iterator[FrameRecord]:
    config = phy_config(settings)
    if (first := _first_frame(config, stream)) is None:
        return
    radio = RecordedRadio(stream, _FILE)
    ue = UserEquipment(config, radio, SeededBits(settings.run.seed))
    # Between cycles there is no room to look for a beacon that has slipped.
    ue.begin(Start(first, timestamps=bool(config.cycle)))
    # A gap in any of a frame's slots costs them all, since the UE counts them together.
    last = config.schedule.slots[-1]
    downlinks = replace_fields(config.downlink, length=last.start + last.length - config.downlink.start)
    while not radio.exhausted:
        _, record = ue.step()
        if radio.exhausted:
            return
        if record.downlink.levels:
            # The UE's last read ended just after the downlink.
            start = radio.read_to - (config.edge + downlinks.length) * config.oversampling
            if _noise_is_torn(config, stream, start - config.silence_ahead * config.oversampling):
                record.downlink.levels = None
            if _burst_is_torn(config, stream, start, downlinks):
                record.downlink.levels = record.downlink.counts = None
            # The stream's timing holds across a gap. Shown the zeros, the UE would give it up and search.
            while _burst_is_torn(config, stream, start := start + config.frame_samples, downlinks):
                ue.frame += 1
        yield record


def _burst_is_torn(config: PhyConfig, stream: Stream, start: float, slot: Slot) -> bool:
    return stream.is_torn(start, start + slot.length * config.oversampling)


def _noise_is_torn(config: PhyConfig, stream: Stream, start: float) -> bool:
    """Whether a gap's zeros were measured as the noise before a burst at `start`."""
    return stream.is_torn(start - (config.edge + NOISE_SAMPLES) * config.oversampling, start)


def _first_frame(config: PhyConfig, stream: Stream) -> int | None:
    """About which frame the file begins with. A beacon tells the number's last part, and the sync symbols the rest."""
    receiver, slots = DownlinkReceiver(config), config.schedule.pooled("downlink").count
    for tag, beacon_at, baseband, position in islice(_bursts(config, stream), MAX_TRIES):
        for frame in range(tag, _SEARCHED_FRAMES, TAGS):
            # One short slot of many can lock by chance.
            if (decoded := receiver.receive(baseband, position, frame)) and 2 * len(decoded.lost) < slots:
                return frame - int(beacon_at // config.frame_samples)
    return None


def _bursts(config: PhyConfig, stream: Stream) -> Iterator[tuple[int, float, Baseband, float]]:
    """Each beacon's tag and place, with the samples and the place of its downlink, if that slot is not silent."""
    search, schedule = BeaconSearch(config, beacon_finder(config)), config.schedule
    # With several antennas a session begins with soundings, which have no sync symbols. So the end is tried first.
    for first in range(0, stream.count, config.frame_samples)[:: -1 if max(config.antennas, config.users) > 1 else 1]:
        signals.check()
        samples = stream.samples(first, 2 * config.frame_samples)
        window = samples[: config.radio_count(1, schedule.beacon_length + config.edge)]
        if window.any() and (found := search.find(first, window, 0, config.centre, config.max_offset)):
            baseband = Baseband(samples, first, config.oversampling, found.frequency)
            beacon_at = found.estimate.position
            position = beacon_at + (config.downlink.start - schedule.beacon_start) * config.oversampling
            level = baseband.mean_power(position, 0, config.downlink.length)
            if level > 0.3 * baseband.mean_power(beacon_at, 0, schedule.beacon_length):
                yield found.frame % TAGS, beacon_at, baseband, position


def _uplinks(
    settings: Settings, stream: Stream, observers: Sequence[Observer], notes: list[str]
) -> Iterator[FrameRecord]:
    radio = RecordedRadio(stream, _FILE)
    bits = _BitsFromAnyFrame(settings.run.seed, radio)
    loop = _uplink_loop(phy_config(settings), stream, radio, bits, observers, first_planned=0)
    while bits.tries <= MAX_TRIES and (record := next(iter(loop.step()), None)):
        record.uplink.found = record.uplink.counts is not None
        yield record
    if bits.skipped:
        notes.append(
            f"about {bits.skipped} frames are missing from {stream.recording.path.name}, as after an overflow, and are "
            "not counted. A burst that was torn there adds errors. Mark such gaps with core:global_index."
        )


def _uplinks_in_cycles(
    settings: Settings, stream: Stream, observers: Sequence[Observer], notes: list[str]
) -> Iterator[FrameRecord]:
    """After a frame that gave nothing, the frames are searched for again, in case samples were lost without a mark."""
    config, seed = phy_config(settings), settings.run.seed
    search, missing = CycleSearch(config, stream, seed), 0
    found = search.find(0, range(_SEARCHED_FRAMES))
    while found:
        radio = RecordedRadio(stream, _FILE, found.first)
        # The tracker has to learn from one frame before it can serve the equaliser.
        loop = _uplink_loop(config, stream, radio, SeededBits(seed), observers, found.frame + 1)
        loop.frame = found.frame
        while (record := next(iter(loop.step()), None)) and not radio.exhausted:
            if record.planned:
                if not record.uplink.counts or _is_garbled(record.uplink):
                    break
                # With no downlink to precode, nothing was predicted.
                record.uplink.prediction = None
                yield record
        frames = range(loop.frame - 1, loop.frame + stream.count // config.frame_samples + _SKIPPED_FRAMES)
        first = found.first
        if found := search.find(config.radio_count(loop.frame - 1, config.uplink.start) - first + 1, frames):
            missing += found.first - first
    if missing > config.edge * config.oversampling:
        notes.append(
            f"about {1e3 * missing / (config.rate_hz * config.oversampling):.3g} ms are missing from "
            f"{stream.recording.path.name}, as after an overflow, and those frames count as lost. A frame that was "
            "torn there adds errors. Mark such gaps with core:global_index."
        )


def _uplink_loop(
    config: PhyConfig,
    stream: Stream,
    radio: RecordedRadio,
    bits: SeededBits,
    observers: Sequence[Observer],
    first_planned: int,
) -> BsLoop:
    """A BS that only listens."""
    sender = Sender()
    timing = UplinkTiming(config, sender.send_beacon)
    timing.begin(StreamReader(config, radio), radio.info.timestamps, ue_timestamps=True)
    # A recorded UE cannot be moved.
    timing.alignment.aligns_ue = False
    policy = Policy(make_scheme(config).with_slots(lambda own: own.of_kind("uplink")))
    frames = PlannedFrames(stream.count // config.frame_samples + 2, first_planned)
    station = BaseStation(config, [_AroundGaps(config, stream, timing, radio.first)], sender)
    return BsLoop(station, policy, [bits], [UeLink()], frames, observers)


class _AroundGaps:
    """An `UplinkSource` that passes over torn bursts. Shown a gap's zeros, `timing` would start to search.

    `first` is the count of the stream's first sample.
    """

    advance = 0

    def __init__(self, config: PhyConfig, stream: Stream, timing: UplinkTiming, first: int) -> None:
        self._config, self._stream, self._timing, self._first = config, stream, timing, first
        self._offset: float | None = None
        self._noise_is_torn = False

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        config, stream, nominal = self._config, self._stream, self._config.radio_count(frame, slot.start)
        if self._offset is not None and _burst_is_torn(config, stream, nominal + self._offset, slot):
            return Reception(None)
        reception = self._timing.receive(frame, slot, steady)
        if reception.time is None:
            return reception
        start = reception.time * config.oversampling - self._first
        self._offset = start - nominal
        if slot.after_silence:
            self._noise_is_torn = _noise_is_torn(config, stream, start)
        if _burst_is_torn(config, stream, start, slot):
            return Reception(None)
        return replace(reception, levels=None) if self._noise_is_torn else reception


class _BitsFromAnyFrame(SeededBits):
    """Scores nothing until a burst's bits have shown by how much the file's frame numbers are off.

    Attributes:
        skipped: by how many frames that has grown since.
    """

    def __init__(self, seed: int, radio: RecordedRadio) -> None:
        super().__init__(seed)
        self._radio, self.tries, self.skipped = radio, 0, 0
        self._shift: int | None = None

    def _count(self, record: SlotRecord, decoded: Decoded) -> BurstCounts | None:
        reception, levels = record.signals.reception, record.levels
        if self._radio.exhausted:
            return None
        # The edge of a stretch of zeros can pass for a burst, but it has no noise before it.
        if self._shift is None and reception and reception.whole and levels and levels.signal > levels.noise > 0:
            self.tries += 1
            self._shift = self._matching_shift(record, decoded, 0, _SEARCHED_FRAMES * (self.tries <= MAX_TRIES))
        if self._shift is None:
            return None
        counts = super()._count(replace(record, frame=record.frame + self._shift), decoded)
        if counts and counts.errors > GUESSING * record.slot.bits:
            shift = self._matching_shift(record, decoded, record.frame + self._shift, _SKIPPED_FRAMES)
            if shift is not None:
                self._shift, self.skipped = shift, self.skipped + shift - self._shift
                return super()._count(replace(record, frame=record.frame + shift), decoded)
        return counts

    def _matching_shift(self, record: SlotRecord, decoded: Decoded, first: int, count: int) -> int | None:
        """From the record's number to that one of `count` frames from `first` on whose bits these are."""
        head = decoded.bits.ravel()[:BITS_TO_MATCH]
        for frame in range(first, first + count):
            if 4 * np.count_nonzero(self.bits(frame, record.slot).ravel()[: len(head)] != head) < len(head):
                return frame - record.frame
        return None
