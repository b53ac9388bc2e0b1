"""A user's UEs in a replay: the link's own receiver on each one's samples, or else the reports that the BS kept."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from transceiver.link.control.messages import Tick
from transceiver.link.payload import Payload, RealData, SeededBits
from transceiver.link.user_equipment import UserEquipment
from transceiver.metrics.records import FrameRecord, UeReport
from transceiver.phy.config import PhyConfig
from transceiver.recording.journal import RecordingHeader, Step
from transceiver.recording.stream import RecordedRadio, Stream
from transceiver.traffic.replayed_bridge import ReplayedBridge
from transceiver.traffic.transfer import FileReceiver

Replayed = Iterator[tuple[UeReport, FrameRecord]]


class RecordedUe:
    """`streams` are this user's: one for each time that a UE joined, as far as they are at hand.

    Attributes:
        unused: those that belong to no joining so far.
        reported: in how many frames the recorded report had to stand in for samples.
    """

    def __init__(self, config: PhyConfig, streams: Sequence[Stream]) -> None:
        self._config, self.unused, self.reported = config, list(streams), 0
        self._replayed: Replayed | None = None

    def join(self, frame: int) -> None:
        """A UE was started at this frame."""
        stream = next((each for each in self.unused if each.recording.own_header.start.frame == frame), None)
        self._replayed = replay_ue(self._config, stream) if stream else None
        self.unused = [each for each in self.unused if each is not stream]

    def again(self, recorded: UeReport) -> UeReport | None:
        """The report as the samples give it. None where a lone UE's samples end, and the replay with them."""
        # The BS makes up an empty report for each frame of a user that is away.
        if self._config.users > 1 and recorded == UeReport(recorded.frame):
            return recorded
        if report := next((report for report, _ in self._replayed or () if report.frame >= recorded.frame), None):
            # Nothing is transmitted here.
            return replace(report, uplink_late=recorded.uplink_late, transmit=recorded.transmit)
        if self._replayed and self._config.users == 1:
            return None
        self.reported += 1
        return recorded


def replay_ue(config: PhyConfig, stream: Stream) -> Replayed:
    """What the UE makes of each frame in its journal."""
    header = stream.recording.own_header
    radio = RecordedRadio(stream, header.radios[header.name], header.first)
    ue = UserEquipment(config, radio, payload_of(config, header))
    ue.begin(header.start)
    for step in stream.recording.entries():
        if isinstance(step, Step):
            radio.cue(step)
            ue.tick = Tick(step.frame, 0, step.counted)
            outcome = ue.step()
            if radio.exhausted:
                return
            yield outcome


def payload_of(config: PhyConfig, header: RecordingHeader) -> Payload:
    """Real data is taken as the recorded end took it, and then thrown away."""
    if not header.packets:
        return SeededBits(header.settings.run.seed)
    data = RealData(config, header.settings.link.fec, header.end)
    data.bridge = ReplayedBridge(data.outgoing, data.incoming, config.airtime_s)
    data.receiver = FileReceiver(None, data.outgoing.room)
    return data
