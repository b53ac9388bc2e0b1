"""The link's own receivers, on recorded samples."""

from collections.abc import Callable, Iterator

from transceiver.dsp.channel import TapChannel
from transceiver.link.base_station import BaseStation
from transceiver.link.control.messages import Report
from transceiver.link.uplink_timing import Heard
from transceiver.link.user_equipment import UserEquipment
from transceiver.metrics.records import Record
from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Estimate
from transceiver.radio.base import Role
from transceiver.recording.journal import Step
from transceiver.recording.reader import Recording
from transceiver.recording.recorded_radio import RecordedRadio
from transceiver.traffic.bridge import Bridge
from transceiver.traffic.endpoint import Endpoint
from transceiver.traffic.transfer import FileReceiver

OnChannel = Callable[[TapChannel], None]


def counting_endpoint(plan: Plan, end: Role) -> Endpoint:
    """It takes real data as that end did, and then throws it away."""
    endpoint = plan.endpoint(end)
    endpoint.bridge = Bridge(None, None, endpoint.outgoing.room, 0)
    endpoint.receiver = FileReceiver(None, endpoint.outgoing.room)
    return endpoint


class ListeningStation(BaseStation):
    """A BS that precodes nothing: what became of each downlink is taken from the journal.

    `on_channel` gets the tracker's channel for each planned frame.
    """

    def __init__(self, plan: Plan, radio: RecordedRadio, on_channel: OnChannel) -> None:
        super().__init__(plan, radio)
        self._recorded, self._on_channel = radio, on_channel

    def replay(self, step: Step) -> None:
        """Run one frame."""
        self._step = step
        self._recorded.cue(step)
        self.step(step.frame)
        if step.last:
            self.ledger.end_with(step.frame)

    def _reply(self, record: Record, heard: Heard, estimate: Estimate) -> None:
        record.sent, record.fallback = self._step.sent, self._step.fallback
        if self.ledger.counts(record.frame):
            self._on_channel(estimate.prediction.channel)


def replayed_reports(plan: Plan, recording: Recording) -> Iterator[tuple[Step, Report]]:
    """What the UE makes of each frame in its journal."""
    header = recording.header
    assert header is not None
    radio = RecordedRadio(recording, header.radios["ue"], header.first)
    ue = UserEquipment(plan, radio, counting_endpoint(plan, "ue") if header.packets else None)
    ue.begin(header.start)
    for step in recording.entries():
        if isinstance(step, Step):
            radio.cue(step)
            radio.late = True
            report = ue.step()
            if radio.exhausted:
                return
            yield step, report
