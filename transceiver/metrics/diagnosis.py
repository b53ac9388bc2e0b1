"""Decides when a user has no link, and names the first stage at which it fails."""

import math
from collections import Counter, deque

from transceiver.metrics.causes import Evidence, Setup, doppler_remedy, prediction_remedy
from transceiver.metrics.link_check import LinkCheck
from transceiver.metrics.records import FrameRecord, Observer, PredictionQuality, SlotRecord
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import PhyConfig
from transceiver.support.errors import Stage

_TOO_CLIPPED = 0.2
# A link that is too poor from the start seldom has this many good frames in a row.
_PROOF_FRAMES = 20
# While the link comes up, its frames look like those of one that never will.
_FRAMES_TO_COME_UP = 40
# A stage at which this share of a run's frames failed gets a note.
_NOTED_SHARE = 0.05


def is_unpredictable(config: PhyConfig, prediction: PredictionQuality | None) -> bool:
    """Whether the prediction's error is above the noise, and alone would cause a few per cent of errors."""
    if prediction is None or not config.traits.precodes or not config.link.predict:
        return False
    return prediction.error > max(_allowed_error(config) * prediction.power, prediction.noise)


def _allowed_error(config: PhyConfig) -> float:
    """The error power, over the channel's, that leaves a point 2.8 standard deviations from a boundary.

    Spare antennas raise the signal, and not the error.
    """
    return config.margin**2 / 4 * config.antennas / config.users


def _is_clipped(slot: SlotRecord) -> bool:
    return slot.levels is not None and slot.levels.clipped > _TOO_CLIPPED


class UserMonitor(Observer):
    """One user's link has failed when it is not up after `patience` frames, or most of that many go wrong.

    A `tolerant` monitor lets the run go on once the link is up. In a sweep a bad stretch is a result.

    At the end it has failed too if its errors are far above the promise of `LinkCheck`, which takes the `bits`.

    Attributes:
        worked: whether the link has shown that it can work as it is set up.
    """

    def __init__(
        self, config: PhyConfig, setup: Setup, patience: int, bits: tuple[int, int] | None, tolerant: bool
    ) -> None:
        self._config, self._setup, self._patience, self._tolerant = config, setup, patience, tolerant
        self.evidence = Evidence(config, setup)
        self._check, self._planned = LinkCheck(config, self.evidence, bits), Counter[Stage | None]()
        self._recent: deque[Stage | None] = deque()
        self._examples: dict[Stage, FrameRecord] = {}
        self._up, self.worked, self._streak, self._good = False, False, 0, 0
        self._error = self._power = 0.0

    def on_frame(self, record: FrameRecord) -> None:
        self.evidence.on_frame(record)
        self._check.on_frame(record)

    def on_closed(self, record: FrameRecord) -> None:
        if record.overrun:
            return
        self.evidence.on_closed(record)
        self._check.on_closed(record)
        if record.planned and not self._up:
            self._up, self._recent, self._good = True, deque(), 0
        stage = self._failed_stage(record)
        self._planned[stage] += record.planned
        self._streak = self._streak + 1 if record.planned and not stage else 0
        self.worked |= self._streak >= _PROOF_FRAMES
        self._recent.append(stage)
        self._good += stage is None
        if len(self._recent) > self._patience:
            self._good -= self._recent.popleft() is None
        if stage and (record.trouble or stage not in self._examples or not self._examples[stage].trouble):
            self._examples[stage] = record
        if stage == "prediction" and (prediction := record.uplink.prediction):
            self._error += prediction.error
            self._power += prediction.power

    def diagnosis(self, final: bool = False) -> Diagnosis | None:
        """Why there is no link, if there is none. At the `final` call a short run is judged too."""
        frames = len(self._recent)
        if frames < self._patience and not final:
            return None
        if self._good == frames or (self._up and (self._tolerant or 2 * self._good >= frames)):
            return self._check.diagnosis() if final else None
        stage, count = Counter(stage for stage in self._recent if stage).most_common(1)[0]
        return Diagnosis(stage, self._message(stage, f"{count} of the last {frames} frames"))

    @property
    def is_failing(self) -> bool:
        """Whether `diagnosis` can have anything to say before its final call."""
        return len(self._recent) >= self._patience and self._good < (self._patience / 2 if self._up else self._patience)

    @property
    def has_had_time(self) -> bool:
        """To come up."""
        return len(self._recent) > _FRAMES_TO_COME_UP

    def notes(self, diagnosis: Diagnosis | None) -> list[str]:
        """Why more frames or bits were lost than the noise explains, apart from what the `diagnosis` says."""
        frames = self._planned.total()
        failures = [(stage, count) for stage, count in self._planned.items() if stage and count > _NOTED_SHARE * frames]
        failures = [each for each in failures if each[0] != "late bursts" or not self._setup.lead_remedy()]
        warnings = [Diagnosis(stage, self._message(stage, f"{count} of {frames} frames")) for stage, count in failures]
        stage = diagnosis and diagnosis.stage
        return [each.message for each in warnings + self._check.warnings() if each.stage != stage]

    def _failed_stage(self, record: FrameRecord) -> Stage | None:
        uplink, downlink = record.uplink, record.downlink
        bs_is_late = 2 * sum([slot.late for slot in record.downlinks]) > len(record.downlinks)
        # A BS that falls behind misses its beacons too, and its UE then finds none.
        if record.trouble and not bs_is_late:
            return record.trouble.stage
        if _is_clipped(uplink) or _is_clipped(downlink):
            return "clipping"
        if bs_is_late or uplink.late:
            return "late bursts"
        if is_unpredictable(self._config, uplink.prediction):
            return "prediction"
        if downlink.found and downlink.sent and (uplink.prediction is None or uplink.prediction.power):
            return None
        if not (uplink.found or record.beacon_found):
            return "no beacon"
        return "downlink sync" if downlink.sent and not downlink.fallback else "uplink estimate"

    def _message(self, stage: Stage, frames: str) -> str:
        record, link = self._examples[stage], self._config.link
        uplink, downlink, lead_ms = record.uplink, record.downlink, 1e3 * self._config.least_lead_s
        if record.trouble and record.trouble.stage == stage:
            return record.trouble.message
        if stage == "clipping":
            shares = {end: levels.clipped for end, levels in (("BS", uplink.levels), ("UE", downlink.levels)) if levels}
            end = max(shares, key=lambda name: shares[name])
            return (
                f"{shares[end]:.0%} of the {end}'s received samples are at full scale, in "
                f"{frames}. Lower its --rx-gain, or the other radio's --tx-gain."
            )
        if stage == "late bursts":
            took = f" The BS took {1e3 * downlink.turnaround_s:.2f} ms to answer." if downlink.turnaround_s else ""
            remedy = self._setup.lead_remedy() or "Lengthen --lead, use --solver fast, or free the processor."
            return (
                f"a burst reached its radio too late in {frames}.{took} The lead of {lead_ms:.3g} ms must cover the "
                f"computing and the latency of both streams. {remedy}"
            )
        if stage == "prediction":
            spread_hz = self.evidence.doppler_spread_hz
            opening = f"Its Doppler spread is about ±{spread_hz:.0f} Hz, and the" if spread_hz >= 1 else "The"
            return (
                f"the channel cannot be predicted over the lead of {lead_ms:.3g} ms in {frames}. {opening} expected "
                f"error is {10 * math.log10(self._error / self._power):.1f} dB where {link.modulation} needs "
                f"{10 * math.log10(_allowed_error(self._config)):.1f} dB. {prediction_remedy(self._config)}"
            )
        if stage == "uplink estimate":
            ratio = uplink.levels.signal / uplink.levels.noise if uplink.levels and uplink.levels.noise else 0
            measured = f"an SNR of {10 * math.log10(ratio):.0f} dB" if ratio > 0.2 else "only noise"
            return (
                "the UE hears the beacon, but the BS got no channel from the "
                f"pilots in {frames}; it measures {measured}. Raise "
                "the UE's --tx-gain or the BS's --rx-gain (on the emulator, channel.uplink_snr). "
                f"{doppler_remedy(self._config)}"
            )
        if stage == "downlink sync":
            weak = downlink.levels and downlink.levels.signal < downlink.levels.noise
            cause = self.evidence.likeliest_cause(uplink_is_poor=False).message
            remedy = "Raise the BS's --tx-gain (on the emulator, --snr)." if weak else cause
            return f"the downlink was sent, but the UE did not lock on it in {frames}. {remedy}"
        return (
            f"the UE found no beacon in {frames}. Check antennas, cables and frequency, "
            "and raise the BS's --tx-gain (on the emulator, --snr)."
        )
