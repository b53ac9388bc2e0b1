"""Replay one direction with no word from the BS: the UE's recording alone, or another program's samples.

Those have no frame numbers, and the sync symbols and test bits depend on the number. So it is searched for, as a
bit error tester searches for the phase of its pattern.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.dsp.sync.beacon import TAGS, Beacon
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.link.beacon_search import Searcher
from transceiver.link.control.messages import Report, Start
from transceiver.link.payload import score
from transceiver.link.uplink_timing import Cell
from transceiver.link.user_equipment import UserEquipment
from transceiver.metrics.records import Record
from transceiver.metrics.result import Diagnosis, Frames, Result
from transceiver.metrics.run_statistics import Ledger
from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Chain
from transceiver.radio.base import RadioInfo, Role
from transceiver.recording.ends import OnChannel, replayed_reports
from transceiver.recording.reader import Recording
from transceiver.recording.recorded_radio import RecordedRadio
from transceiver.recording.replay import Progress, replay_result
from transceiver.support import signals

# The file must begin within this many frames of its run's start.
_SEARCHED_FRAMES = 2**17
_FILE = RadioInfo("replay", "file", False, True, 0.0, 0.0)
_MOST_TRIES = 6
# By chance, fewer than a quarter of this many bits are wrong about once in 10¹⁶ tries.
_BITS_TO_MATCH = 256
# Of a long outage, only this many frames keep their levels until the next burst shows that they count.
_MOST_WAITING = 10_000
_Frame = tuple[Record, Report]


def replay_end(plan: Plan, recording: Recording, end: Role, on_channel: OnChannel, progress: Progress) -> Result:
    """Count the frames from the first burst that was received to the last."""
    ledger, direction = Ledger(plan), "downlink" if end == "ue" else "uplink"
    if recording.journal and recording.header and recording.header.packets:
        ledger.count_packets()
    frames = _downlinks(plan, recording) if end == "ue" else _uplinks(plan, recording, on_channel)
    for record, report in _first_to_last_received(frames):
        ledger.add_planned(record, report)
        progress(ledger.planned)
    trouble = None
    if not ledger.planned:
        trouble = Diagnosis(
            "downlink sync" if end == "ue" else "uplink estimate",
            f"no {direction} of a link with these settings is in {recording.path}. Check --end, and give the "
            "run's settings and --seed with --config or flags.",
        )
    note = f"only the {direction} was replayed, from the first burst that was received to the last."
    result = replay_result(plan, ledger, recording.header.radios if recording.header else {}, trouble, [note])
    nothing = Ledger(plan).directions(False)[0]
    if end == "ue":
        return replace(result, uplink=nothing, data=None)
    found = result.stages["uplink_found"]
    return replace(result, downlink=nothing, frames=Frames(ledger.planned, found, ledger.planned - found, 0, 0))


def _first_to_last_received(frames: Iterator[_Frame]) -> Iterator[_Frame]:
    """Each number once, in order. Those that the UE passed over while it searched are lost."""
    waiting: list[_Frame] = []
    expected: int | None = None
    for record, report in frames:
        signals.check()
        received = bool(report.downlink or record.uplink)
        if received or (expected is not None and len(waiting) < _MOST_WAITING):
            waiting.append((record, report))
        if received:
            for frame in waiting:
                number = frame[0].frame
                for each in range(number if expected is None else expected, number + 1):
                    yield frame if each == number else (Record(each), Report(each))
                    expected = each + 1
            waiting.clear()


def _downlinks(plan: Plan, recording: Recording) -> Iterator[_Frame]:
    for report in _journalled(plan, recording) if recording.journal else _searched(plan, recording):
        yield Record(report.frame, sent=report.downlink is not None), report


def _journalled(plan: Plan, recording: Recording) -> Iterator[Report]:
    return (report for step, report in replayed_reports(plan, recording) if step.counted)


def _searched(plan: Plan, recording: Recording) -> Iterator[Report]:
    if (first := _first_frame(plan, recording)) is None:
        return
    radio = RecordedRadio(recording, _FILE)
    ue = UserEquipment(plan, radio)
    ue.begin(Start(first, timestamps=False))
    while not radio.exhausted:
        report = ue.step()
        if not radio.exhausted:
            yield report


def _first_frame(plan: Plan, recording: Recording) -> int | None:
    """About which frame the file begins with. A beacon tells the number's last part, and the sync symbols the rest."""
    sync = DownlinkSync(plan.waveform, plan.sync_rows, plan.downlink_rows, plan.taps // 2 + 4, plan.doppler_reach)
    for tag, beacon_at, baseband, position in islice(_bursts(plan, recording), _MOST_TRIES):
        for frame in range(tag, _SEARCHED_FRAMES, TAGS):
            if sync.receive(baseband, position, plan.sync_symbols(frame)):
                return frame - int(beacon_at // plan.frame_samples)
    return None


def _bursts(plan: Plan, recording: Recording) -> Iterator[tuple[int, float, Baseband, float]]:
    """Each beacon's tag and place, with the samples and the place of its downlink, if that slot is not silent."""
    searcher = Searcher(plan, Beacon(plan.segment, plan.taps // 2 + 4))
    for first in range(0, recording.count, plan.frame_samples):
        signals.check()
        samples = recording.samples(first, 2 * plan.frame_samples)
        window = samples[: plan.frame_samples + (plan.beacon_length + plan.edge) * plan.oversampling]
        if window.any() and (found := searcher.find(first, window, 0, plan.centre, plan.max_offset)):
            baseband = Baseband(samples, first, plan.oversampling, found.frequency)
            position = found.fix.position + (plan.downlink_start - plan.beacon_start) * plan.oversampling
            level = baseband.mean_power(position, 0, plan.downlink_length)
            if level > 0.3 * baseband.mean_power(found.fix.position, 0, plan.beacon_length):
                yield found.frame % TAGS, found.fix.position, baseband, position


def _uplinks(plan: Plan, recording: Recording, on_channel: OnChannel) -> Iterator[_Frame]:
    radio = RecordedRadio(recording, _FILE)
    cell, chain = Cell(plan, radio, None), Chain(plan)
    cell.begin(ue_timestamps=True)
    shift, tries = None, 0
    for index in range(recording.count // plan.frame_samples + 2):
        heard = cell.listen(index)
        record = Record(index, heard.levels)
        if heard.uplink and not radio.exhausted:
            estimate = chain.estimate(heard.uplink.symbols, heard.uplink.position / plan.oversampling)
            bits, error_power = chain.equalise(estimate, heard.uplink.symbols)
            # The edge of a stretch of zeros can pass for a burst, but it has no noise before it.
            if shift is None and heard.uplink.whole and heard.levels.signal > heard.levels.noise > 0:
                if (tries := tries + 1) > _MOST_TRIES:
                    return
                shift = None if (frame := _frame_of(plan, bits)) is None else frame - index
            if shift is not None:
                record.found, record.uplink = True, score(bits, plan.payload("uplink", index + shift), error_power)
                on_channel(estimate.prediction.channel)
        yield record, Report(index)


def _frame_of(plan: Plan, bits: Array) -> int | None:
    head = bits.ravel()[:_BITS_TO_MATCH]
    for frame in range(_SEARCHED_FRAMES):
        if 4 * np.count_nonzero(plan.payload("uplink", frame).ravel()[: len(head)] != head) < len(head):
            return frame
    return None
