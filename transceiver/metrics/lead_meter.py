"""Measures, on a real clock, the lead that each downlink slot needed, and gives the one that would do."""

import math
import time

from transceiver.metrics.intervals import Durations
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.phy.config import PhyConfig
from transceiver.phy.parameters import MAX_LEAD_S
from transceiver.radio.base import Radio

# A lead covers this share of the slots. What the host adds to the radio's latency then gets this margin.
_COVERED, _MARGIN = 0.995, 1.25
# Late slots are worth a warning above this share, and in at least this many frames.
_MANY, _FEWEST_FRAMES = 0.01, 3
# A slot that only the radio found late has met a latency that the host cannot see. It is taken to need this many leads.
_UNSEEN = 1.3
# A BS that cannot keep up falls a whole frame behind, and skips one. So half its slots wait over this share of a frame.
_BACKLOG = 0.3
# The share of a frame that the BS may spend computing.
_MAX_LOAD = 0.8


class LeadMeter(Observer):
    """A slot needed the present lead, and as much more as it was late or less as it was early.

    That is read off the radio's clock, so it holds the radio's latency, the wait for the processor and the computing.
    Frames from before the link was up count only until it is, and those of a stall never do.

    Attributes:
        latency_s: the part of the lead that the radio is known to take.
    """

    _radio: Radio
    _slots: int
    _late: int
    _late_frames: int

    def __init__(self, config: PhyConfig) -> None:
        self._config, self._sample_rate = config, config.rate_hz * config.oversampling
        # A burst begins a little before its slot. These are from the frame's start to one lead before that.
        starts = (slot.start - config.edge for slot in config.schedule.of_kind("downlink"))
        self._uplink_ends_s = [start / config.rate_hz - config.least_lead_s for start in starts]
        self._needed: dict[tuple[int, int], list[float]] = {}
        self._is_up, self.latency_s = False, 0.0
        self._forget()

    def follow(self, radio: Radio) -> None:
        """A session begins on this radio."""
        self._radio, self._cpu_at_s = radio, time.thread_time()
        self._turnaround_s = self._latest_s = 0.0
        self.latency_s = (radio.earliest() - radio.now()) / self._sample_rate
        self._needed.clear()

    def on_frame(self, record: FrameRecord) -> None:
        skipped = record.downlink.late and record.downlink.turnaround_s is None
        if not record.user:
            self._radio_ahead_s = self._radio.earliest() / self._sample_rate - time.perf_counter()
            before, self._cpu_at_s = self._cpu_at_s, time.thread_time()
            self._computed(self._cpu_at_s - before, skipped)
        ahead_s = self._radio_ahead_s - record.frame * self._config.airtime_s
        # A frame that was skipped could have been answered no sooner than a turnaround from now.
        unwritten = time.perf_counter() + self._turnaround_s if skipped else math.nan
        self._turnaround_s = record.downlinks[-1].turnaround_s or self._turnaround_s
        needed = [
            (slot.written_at or unwritten) + ahead_s - end_s
            for slot, end_s in zip(record.downlinks, self._uplink_ends_s, strict=True)
        ]
        if skipped and not self._config.cycle and self._latest_s > self._config.least_lead_s:
            # The frame before ran into this one. With the lead that it needed, it would not have.
            needed = [self._latest_s]
        self._needed[record.frame, record.user], self._latest_s = needed, needed[-1]

    def on_closed(self, record: FrameRecord) -> None:
        needed = self._needed.pop((record.frame, record.user), None)
        if record.planned and not self._is_up:
            self._is_up = True
            self._forget()
        if needed is None or record.stalled or record.absent or record.planned != self._is_up:
            return
        lead_s, before = self._config.least_lead_s, self._late
        for slot, needed_s in zip(record.downlinks, needed, strict=True):
            if not math.isnan(needed_s):
                self._leads.add(_UNSEEN * lead_s if slot.late and needed_s < lead_s else needed_s)
                self._slots, self._late = self._slots + 1, self._late + slot.late
        self._late_frames += self._late > before

    @property
    def late_share(self) -> float:
        return self._late / max(self._slots, 1)

    @property
    def has_measured(self) -> bool:
        return self._slots > 0

    def lead_that_would_do(self) -> float | None:
        """In seconds, to two digits. None if this host cannot keep up at any lead. It must have measured."""
        config, (usual_s, covering_s) = self._config, self._leads.quantiles(0.5, _COVERED)
        lead_s = self.latency_s + _MARGIN * max(covering_s - self.latency_s, 0)
        if not config.cycle:
            # The long frame grows with its lead, and all the BS's work must fit in it.
            frame_needs_s = self._cpu_s / _MAX_LOAD - (config.airtime_s - config.least_lead_s)
            lead_s = max(lead_s, frame_needs_s, config.shortest_gap / config.rate_hz)
        elif self._skipped > 1 and usual_s - self.latency_s > _BACKLOG * config.airtime_s:
            return None
        return rounded_up(lead_s) if lead_s <= MAX_LEAD_S else None

    def measurements(self) -> str:
        """What a lead was worked out from, to go in a sentence."""
        (covering_s,) = self._leads.quantiles(_COVERED)
        return (
            f"{_COVERED:.1%} of {self._slots} {self._unit} needed at most {1e3 * covering_s:.2f} ms, "
            f"of which the radio takes {1e3 * self.latency_s:.2f} ms"
        )

    def remedy(self) -> str | None:
        """If many slots were late."""
        if self.late_share <= _MANY or self._late_frames < _FEWEST_FRAMES * self._config.users:
            return None
        if (lead_s := self.lead_that_would_do()) is None:
            return f"No lead would do: {self.overload()}"
        return f"--lead {1e3 * lead_s:g}ms would do: {self.measurements()}. --lead auto finds one at each start."

    def overload(self) -> str:
        """Why no lead would do, and what to change."""
        config = self._config
        if not config.cycle:
            return (
                f"this host cannot answer within the longest, {1e3 * MAX_LEAD_S:g} ms. Use --solver fast, fewer "
                "frame.downlink_symbols or --subcarriers, or free the processor."
            )
        cycle_s, load = config.cycle / config.rate_hz, self._cpu_s / config.airtime_s
        shared = ", and other processes take the rest" * (load < _MAX_LOAD)
        return (
            f"this host cannot keep up. The BS computes for {1e3 * load * cycle_s:.2g} ms in each cycle of "
            f"{1e3 * cycle_s:.3g} ms{shared}. Lengthen or leave out --cycle, lower waveform.spacing, or free the "
            "processor."
        )

    def notes(self) -> list[str]:
        if not (remedy := self.remedy()):
            return []
        late = f"{self._late} of {self._slots} {self._unit} ({self.late_share:.1%})"
        return [f"{late} were late with a lead of {1e3 * self._config.least_lead_s:.3g} ms. {remedy}"]

    @property
    def _unit(self) -> str:
        return "downlink slots" if self._config.cycle else "frames"

    @property
    def _cpu_s(self) -> float:
        """Of the BS, in a frame that it has run."""
        return self._cpu.quantiles(0.5)[0]

    def _computed(self, cpu_s: float, skipped: bool) -> None:
        if skipped:
            self._skipped += 1
        else:
            self._cpu.add(cpu_s)

    def _forget(self) -> None:
        self._leads, self._cpu = Durations(), Durations()
        self._slots = self._late = self._late_frames = self._skipped = 0


def rounded_up(time_s: float) -> float:
    """To two digits."""
    digits = 1 - math.floor(math.log10(time_s))
    return math.ceil(time_s * 10**digits - 1e-6) / 10**digits
