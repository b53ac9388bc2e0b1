"""Decides when there is no link, and names the first stage at which it fails."""

import math
from collections import Counter, deque

from transceiver.link.control.messages import Report
from transceiver.metrics.records import Record
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import Plan
from transceiver.support.errors import Stage

_TOO_CLIPPED = 0.2
# A link that is too poor from the start seldom has this many good frames in a row.
_PROOF = 20


class Judge:
    """The link has failed when it is not up after `run.patience` frames, or most of that many go wrong.

    Attributes:
        worked: whether the link has shown that it can work as it is set up.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._patience = plan.settings.run.patience
        self._recent: deque[Stage | None] = deque()
        self._tally: Counter[Stage | None] = Counter()
        self._examples: dict[Stage, tuple[Record, Report]] = {}
        self._up, self.worked, self._streak = False, False, 0
        self._error = self._power = self._spread = self._frames = 0.0

    def unpredictable(self, record: Record) -> bool:
        """Whether the prediction's error is above the noise, and alone would cause a few per cent of errors."""
        link, prediction = self._plan.settings.link, record.prediction
        if prediction is None or not self._plan.precoded or not link.predict:
            return False
        return prediction.error > max(self._allowed() * prediction.power, prediction.noise)

    def see(self, record: Record, report: Report, up: bool) -> None:
        """Take one frame. `up` says that it is a planned one."""
        if up and not self._up:
            self._up, self._recent, self._tally = True, deque(), Counter()
        stage = self._stage(record, report)
        self._streak = self._streak + 1 if up and not stage else 0
        self.worked |= self._streak >= _PROOF
        self._recent.append(stage)
        self._tally[stage] += 1
        if len(self._recent) > self._patience:
            self._tally[self._recent.popleft()] -= 1
        if stage and (report.trouble or stage not in self._examples or not self._examples[stage][1].trouble):
            self._examples[stage] = record, report
        if stage == "prediction" and record.prediction:
            self._error, self._power = (
                self._error + record.prediction.error,
                self._power + record.prediction.power,
            )
            self._spread, self._frames = self._spread + record.prediction.spread, self._frames + 1

    def verdict(self, final: bool = False) -> Diagnosis | None:
        """Why there is no link, if there is none. At the `final` call a short run is judged too."""
        frames = len(self._recent)
        if (frames < self._patience and not final) or (self._up and 2 * self._tally[None] >= frames):
            return None
        stages = Counter(stage for stage in self._recent if stage)
        if not stages:
            return None
        stage, count = stages.most_common(1)[0]
        return Diagnosis(stage, self._message(stage, f"{count} of the last {frames} frames"))

    def _allowed(self) -> float:
        """The error power, over the channel's, that leaves a point 2.8 standard deviations from a boundary."""
        return self._plan.margin**2 / 4

    def _stage(self, record: Record, report: Report) -> Stage | None:
        if report.trouble:
            return report.trouble.stage
        if any(levels and levels.clipped > _TOO_CLIPPED for levels in (record.levels, report.levels)):
            return "clipping"
        if record.late or report.uplink_late:
            return "late bursts"
        if self.unpredictable(record):
            return "prediction"
        if (
            (report.downlink or report.sounding)
            and record.sent
            and (record.prediction is None or record.prediction.power)
        ):
            return None
        if not (record.found or report.beacon):
            return "no beacon"
        return "downlink sync" if record.sent and not record.fallback else "uplink estimate"

    def _message(self, stage: Stage, frames: str) -> str:
        record, report = self._examples[stage]
        plan = self._plan
        lead_ms = 1e3 * plan.settings.link.lead
        if report.trouble:
            return report.trouble.message
        if stage == "clipping":
            shares = {end: levels.clipped for end, levels in (("BS", record.levels), ("UE", report.levels)) if levels}
            end = max(shares, key=lambda name: shares[name])
            return (
                f"{shares[end]:.0%} of the {end}'s received samples are at full scale, in "
                f"{frames}. Lower its --rx-gain, or the other radio's --tx-gain."
            )
        if stage == "late bursts":
            took = f" The BS took {1e3 * record.turnaround_s:.2f} ms to answer." if record.turnaround_s else ""
            return (
                f"a burst reached its radio too late in {frames}.{took} The lead "
                f"of {lead_ms:g} ms must cover the computing "
                "and the latency of both streams. Lengthen --lead, use --solver fast, or free the processor."
            )
        if stage == "prediction":
            return (
                f"the channel cannot be predicted over the lead of {lead_ms:g} "
                f"ms in {frames}. Its Doppler spread is about "
                f"±{self._spread / self._frames * plan.settings.waveform.spacing:.0f} Hz, and the expected error is "
                f"{10 * math.log10(self._error / self._power):.1f} dB where {plan.settings.link.modulation} needs "
                f"{10 * math.log10(self._allowed()):.1f} dB. A shorter --lead "
                "or downlink, more pilots (frame.pilots and "
                "frame.uplink_symbols) or a lower --modulation would help."
            )
        if stage == "uplink estimate":
            ratio = record.levels.signal / record.levels.noise if record.levels and record.levels.noise else 0
            heard = f"an SNR of {10 * math.log10(ratio):.0f} dB" if ratio > 0.2 else "only noise"
            return (
                "the UE hears the beacon, but the BS got no channel from the "
                f"pilots in {frames}; it measures {heard}. Raise "
                "the UE's --tx-gain or the BS's --rx-gain (on the emulator, channel.uplink_snr), or link.max_doppler."
            )
        if stage == "downlink sync":
            return (
                f"the downlink was sent, but the UE did not lock on it in {frames}. "
                "Raise the BS's --tx-gain, and run `afdm calibrate`."
            )
        return (
            f"the UE found no beacon in {frames}. Check antennas, cables and frequency, "
            "and raise the BS's --tx-gain (on the emulator, --snr)."
        )
