"""Replay a run that afdm recorded, and count it again."""

from collections.abc import Callable, Iterator

from msgspec.structs import replace

from transceiver.link.control.messages import Report
from transceiver.metrics.reporting import make_result
from transceiver.metrics.result import Diagnosis, Result, Timing
from transceiver.metrics.run_statistics import Ledger
from transceiver.phy.config import Plan
from transceiver.radio.base import RadioInfo
from transceiver.recording.ends import ListeningStation, OnChannel, counting_endpoint, replayed_reports
from transceiver.recording.journal import End, Header, Step
from transceiver.recording.reader import Recording
from transceiver.recording.recorded_radio import RecordedRadio
from transceiver.support import signals
from transceiver.support.errors import InputError

Progress = Callable[[int], None]


def replay_result(
    plan: Plan, ledger: Ledger, radios: dict[str, RadioInfo], diagnosis: Diagnosis | None, notes: list[str]
) -> Result:
    """The counts, marked as replayed. `radios` still say what the samples came from."""
    result = make_result(plan.settings, ledger, radios, diagnosis)
    timing = Timing(None, result.timing.turnaround_ms)
    return replace(result, source="replay", timing=timing, notes=notes + result.notes)


def replay_run(plan: Plan, bs: Recording, ue: Recording | None, on_channel: OnChannel, progress: Progress) -> Result:
    """The BS's journal leads. Without the UE's samples, the downlink's counts are those that it reported."""
    header = bs.header
    assert header is not None
    if ue and ue.header and _run_of(ue.header) != _run_of(header):
        raise InputError(f"{bs.path} and {ue.path} are from different runs. Give one of the files.")
    notes = []
    if ue is None and plan.conventional:
        notes.append("the UE's recording is not here, so the downlink could not be received again.")
    elif ue is None:
        notes.append("the UE's recording is not here, so the downlink's counts are those of the recorded run.")
    radio = RecordedRadio(bs, header.radios["bs"], header.first)
    station = ListeningStation(plan, radio, on_channel)
    if header.packets:
        station.carry(counting_endpoint(plan, "bs"))
    station.begin(header.radios["ue"].timestamps)
    reports, ledger = _Reports(replayed_reports(plan, ue) if ue else None), station.ledger
    ending = None
    for entry in bs.entries():
        signals.check()
        again = [reports.again(report) for report in entry.reports]
        for report in filter(None, again):
            station.take(report)
        if not all(again):
            break
        if isinstance(entry, End):
            ending = entry
            break
        station.replay(entry)
        if radio.exhausted:
            break
        progress(ledger.planned)
    if ending is None:
        notes.append(f"the recording was cut short, after {ledger.planned} of the planned frames.")
    elif ending.diagnosis:
        notes.append(f"the recorded run ended with this: {ending.diagnosis.stage}: {ending.diagnosis.message}")
        if ending.diagnosis.breaks_off:
            ledger.abandon()
    result = replay_result(plan, ledger, header.radios, ledger.judge.verdict(final=True), notes)
    return replace(result, calibrated=header.calibrated)


def _run_of(header: Header) -> tuple[object, ...]:
    """What the two ends of one run have in common."""
    settings = header.settings
    return header.start, header.packets, settings.run.seed, settings.waveform, settings.frame, settings.link


class _Reports:
    """Finds the replayed twin of each report that the BS took."""

    def __init__(self, replayed: Iterator[tuple[Step, Report]] | None) -> None:
        self._replayed = replayed

    def again(self, recorded: Report) -> Report | None:
        """None once the UE's recording has run out."""
        if self._replayed is None:
            return recorded
        twin = next((report for _, report in self._replayed if report.frame >= recorded.frame), None)
        return twin and replace(twin, uplink_late=recorded.uplink_late)
