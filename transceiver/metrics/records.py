"""What happened in each slot. The counts, the diagnosis, the view and the recorder all read these records."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import repeat
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

from msgspec import Struct, field
from msgspec.structs import astuple

from transceiver.dsp.arrays import Array, mean
from transceiver.dsp.channel import TapChannel
from transceiver.metrics.result import Diagnosis, Transmission
from transceiver.phy.bursts import Decoded, PrecodingProblem
from transceiver.phy.schedule import Schedule, Slot
from transceiver.radio.base import RadioInfo
from transceiver.traffic.counts import Datagrams

if TYPE_CHECKING:
    from transceiver.dsp.frontend.baseband import Baseband


class BurstCounts(Struct, frozen=True):
    """What was counted in a burst that its receiver locked on. `clean_bits` are in symbols with no error.

    With real data, `errors` are among the known bits, and `clean_bits` are the payload that was new. `packets`
    passed their CRC, after `corrected` bytes were corrected. `decoded_errors` are those that the code leaves in a
    payload of test bits. Of a frame with several slots, `lost_slots` were not received, and are not in `errors`.
    """

    errors: int
    clean_bits: int
    error_power: float
    packets: int = 0
    corrected: int = 0
    decoded_errors: int | None = None
    lost_slots: int = 0


class Levels(Struct, frozen=True):
    """Powers per AFDM sample, where full scale is 1, and the share of the samples that were clipped.

    `tone` is the share of the noise that is in a narrow band.
    """

    signal: float
    noise: float
    clipped: float
    tone: float = 0.0


class ReturnedSamples(Struct, frozen=True):
    """Raw complex64 samples of the downlink slot, and where the UE's clock puts the burst in them."""

    samples: bytes
    position: float
    frequency: float
    stretch: float


class UeReport(Struct, frozen=True, tag="Report"):
    """The UE's side of a frame, as it goes to the BS. `radio` is there once its gain or its losses have changed.

    `beacon_offset` is the beacons' mean frequency less the UE's carrier, in cycles per radio sample. Only the view
    reads it.
    """

    frame: int
    beacon: bool = False
    uplink_late: bool = False
    levels: Levels | None = None
    downlink: BurstCounts | None = None
    trouble: Diagnosis | None = None
    transmit: Transmission | None = None
    sounding: ReturnedSamples | None = None
    radio: RadioInfo | None = None
    udp: Datagrams | None = None
    beacon_offset: float | None = None


class PredictionQuality(Struct, frozen=True):
    """What the tracker expects. Powers are on the uplink's scale, and `spread` is in subcarrier spacings.

    `tested_error` is what pilots have shown of earlier predictions, when the channel's power was `tested_power`.
    """

    power: float
    error: float
    noise: float
    spread: float
    with_history: bool
    tested_error: float = 0.0
    tested_power: float = 0.0

    @classmethod
    def mean_of(cls, several: Sequence["PredictionQuality"]) -> "PredictionQuality":
        """It is `with_history` if any of them is."""
        if len(several) == 1:
            return several[0]
        power, error, noise, spread, with_history, *tested = map(mean, zip(*map(astuple, several), strict=True))
        return cls(power, error, noise, spread, bool(with_history), *tested)


class Reception(Struct):
    """An uplink slot behind the BS's timing.

    Attributes:
        symbols: the burst's samples, (..., symbols, prefix + n), if it was found.
        time: of its first sample, in AFDM samples.
        gap: AFDM samples from the start of `symbols` to that of the frame's first downlink, as the UE will cut it.
        strongest: the tap of its strongest path, in the estimator's window.
        window: by how many taps that window has been moved, where it is held from slot to slot.
        whole: whether its first and last pilots were there.
        slipped: whether it was found far from where the last one was.
        levels: measured where it was, or else where it was due.
        samples: all that was read for it.
        baseband: those behind the receive filter. A cycle's may lack it, unless it is a sounding.
        arrived_at: `time.perf_counter()` when the last of those came from the radio.
    """

    symbols: Array | None
    time: float | None = None
    gap: float = 0.0
    strongest: int = 0
    window: int = 0
    whole: bool = True
    slipped: bool = False
    levels: Levels | None = None
    samples: Array | None = None
    baseband: "Baseband | None" = None
    arrived_at: float = 0.0


class Signals:
    """A slot's arrays, from each stage that it reached.

    Attributes:
        samples: all that the radio gave for it.
        snapshots: what the estimator returned for the first antenna.
        burst: an uplink's `TrackedBurst`.
        transmitted: a downlink's burst at the AFDM sample rate, (antennas, samples).
        decoded: that of all the frame's slots. Ask the record of their whole.
        tracks: there too, the `channels` of each uplink that has any. They can be gone through once.
    """

    samples: Array | None = None
    reception: Reception | None = None
    snapshots: Any = None
    burst: Any = None
    problem: PrecodingProblem | None = None
    transmitted: Array | None = None
    decoded: Decoded | None = None
    tracks: Iterable[Sequence[TapChannel]] = ()

    @property
    def channels(self) -> list[TapChannel]:
        """The tracker's, at each antenna."""
        return [state.prediction.channel for state in self.burst.states] if self.burst else []

    @property
    def channel(self) -> TapChannel | None:
        """At the first antenna."""
        return next(iter(self.channels), None)


class SlotRecord(Struct):
    """One slot of one frame. Each field keeps its default if the slot did not get that far.

    Attributes:
        sent, fallback, turnaround_s: of a downlink.
        written_at: `time.perf_counter()` at the end of that turnaround.
        late: the burst missed its time at the transmitter.
        found: the receiver locked on it, or has returned its samples.
        slipped: of an uplink: it had jumped in the BS's samples.
        disturbed: its silent slot was far louder than usual, so `levels` has the usual noise.
        prediction: from the pilots up to an uplink's, or that which a downlink was precoded for.
        estimate_error: the estimate's squared error and the channel's power, where the truth is at hand.
        signals: these are dropped once the observers have seen the frame.
    """

    frame: int
    slot: Slot
    sent: bool = False
    late: bool = False
    fallback: bool = False
    turnaround_s: float | None = None
    written_at: float | None = None
    found: bool = False
    slipped: bool = False
    disturbed: bool = False
    levels: Levels | None = None
    counts: BurstCounts | None = None
    prediction: PredictionQuality | None = None
    estimate_error: tuple[float, float] | None = None
    signals: Signals = field(default_factory=Signals)

    def take(self, reception: Reception) -> Reception:
        """Note what the BS's timing made of an uplink."""
        self.found, self.slipped, self.levels = reception.symbols is not None, reception.slipped, reception.levels
        self.signals.reception, self.signals.samples = reception, reception.samples
        return reception


class FrameRecord:
    """The records of one user's slots in one frame.

    Attributes:
        uplinks, downlinks: those of `slots`.
        uplink, downlink: each direction as a whole. Of a single slot, it is that slot's record. See `pool`.
        planned: the frame counts. Those in which the link comes up do not.
        overrun: it comes after the planned frames, while their last reports are awaited.
        last: no frame after it is planned, although `run.frames` has not been reached.
        absent: the user had no UE.
        calibrating: the BS's antennas were being calibrated, so the downlink had no data.
        stalled: on a real clock, a process was held up, or the link has not yet recovered from that.
        report: the UE's, if it has come.
        trouble: why the UE finds no beacon.
    """

    def __init__(self, frame: int, schedule: Schedule, planned: bool = False, overrun: bool = False) -> None:
        self.frame, self.planned, self.overrun = frame, planned, overrun
        self.schedule, self.user = schedule, schedule.slots[0].user
        self.last = self.beacon_found = self.absent = self.calibrating = self.stalled = False
        self.slots = slots = list(map(SlotRecord, repeat(frame), schedule.slots))
        up, down = _directions(schedule)
        self.uplinks, self.downlinks = (
            list(map(slots.__getitem__, up.places)),
            list(map(slots.__getitem__, down.places)),
        )
        self.uplink = self.uplinks[0] if len(up.places) == 1 else SlotRecord(frame, up.whole)
        self.downlink = self.downlinks[0] if len(down.places) == 1 else SlotRecord(frame, down.whole)
        self.report: UeReport | None = None
        self.trouble: Diagnosis | None = None

    def pool(self) -> None:
        """Sum up the slots of a direction that has several, once the BS has handled them.

        The uplink's prediction becomes the mean of those that the downlinks were precoded for.
        """
        if len(self.uplinks) > 1:
            _pool_uplinks(self.uplink, self.uplinks)
        if len(own := self.downlinks) > 1:
            whole = self.downlink
            sent, late, fallback, turnarounds_s = zip(*map(_OF_A_DOWNLINK, own), strict=True)
            whole.sent, whole.late, whole.fallback = any(sent), all(late), 2 * sum(fallback) > len(own)
            whole.turnaround_s = max(filter(None, turnarounds_s), default=None)
            whole.signals.problem = own[self.frame % len(own)].signals.problem
        if predictions := list(filter(None, map(_PREDICTION, own))):
            self.uplink.prediction = PredictionQuality.mean_of(predictions)

    def uplinks_in_one_window(self) -> list[SlotRecord]:
        """Those that were found in the same tap window as the last one, so that their taps can be compared."""
        found = [(each, each.signals.reception) for each in self.uplinks if each.found and each.signals.reception]
        return [each for each, reception in found if reception.window == found[-1][1].window]

    def mark_late(self, index: int | None = None) -> None:
        """That downlink slot, or each one, has missed its time."""
        for record in self.downlinks:
            record.late |= index in (None, record.slot.index)
        self.downlink.late = all(record.late for record in self.downlinks)

    def drop_signals(self) -> None:
        for record in (*self.slots, self.uplink, self.downlink):
            record.signals = Signals()

    def join(self, report: UeReport) -> None:
        self.report, self.trouble, self.beacon_found = report, report.trouble, report.beacon
        downlink, self.uplink.late = self.downlink, report.uplink_late
        downlink.levels, downlink.counts = report.levels, report.downlink
        downlink.found = report.downlink is not None or report.sounding is not None


# These read all of a frame's slots without a step of the interpreter for each.
_OF_A_DOWNLINK, _OF_AN_UPLINK = (
    attrgetter("sent", "late", "fallback", "turnaround_s"),
    attrgetter("found", "slipped", "levels"),
)
_PREDICTION = attrgetter("prediction")


class _OneWay(NamedTuple):
    """The places of its slots in their schedule, and the slot that stands for them all."""

    places: list[int]
    whole: Slot


@lru_cache(64)
def _directions(schedule: Schedule) -> list[_OneWay]:
    """The uplink and the downlink."""
    directions = []
    for kind in ("uplink", "downlink"):
        places = [at for at, slot in enumerate(schedule.slots) if slot.kind == kind]
        directions.append(_OneWay(places, schedule.pooled(kind) if places else schedule.slots[0]))
    return directions


def _pool_uplinks(whole: SlotRecord, slots: list[SlotRecord]) -> None:
    found, slipped, measured = zip(*map(_OF_AN_UPLINK, slots), strict=True)
    whole.found, whole.slipped = any(found), any(slipped)
    if levels := list(map(astuple, filter(None, measured))):
        whole.levels = Levels(*map(mean, zip(*levels, strict=True)))
    latest = next(filter(_PREDICTION, reversed(slots)), slots[0])
    whole.prediction, whole.signals = latest.prediction, latest.signals


class Observer:
    """Reads the records of a run, in the order of their frames."""

    def on_frame(self, record: FrameRecord) -> None:
        """This end has run the frame, and its deadline is past. The slots have their `signals`."""

    def on_closed(self, record: FrameRecord) -> None:
        """The UE's report has been joined to the record, or will never come."""
