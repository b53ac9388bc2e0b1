"""The base station while it calibrates: both ends send known samples, and the BS does all the arithmetic."""

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.frontend.band import root_spectrum
from transceiver.dsp.frontend.calibration import fit_ratio, sound
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.dsp.frontend.reciprocity import GRID, Correction
from transceiver.link.base_station import BaseStation
from transceiver.link.calibration_file import CalibratedRadio, Calibration
from transceiver.link.control.messages import Report, Sounding, Start
from transceiver.link.receiver import returned_baseband
from transceiver.link.uplink_timing import Heard
from transceiver.metrics.records import Record
from transceiver.phy.config import Plan
from transceiver.radio.base import Radio, RadioInfo
from transceiver.support.errors import LinkError

_FEWEST = 4
# A still channel at 10 dB of SNR leaves less than this unexplained.
_MOST_UNEXPLAINED = 0.03
# A sounding with more than this share of its values at full scale is left out, as it would bend the ratio.
_MOST_CLIPPED = 0.05


class Calibrator(BaseStation):
    """Keeps the samples of the planned frames. `calibration` works on them once the radios are idle."""

    def __init__(self, plan: Plan, radio: Radio, correction: Correction | None = None) -> None:
        super().__init__(plan, radio, correction)
        self._uplinks: dict[int, tuple[Baseband, float]] = {}
        self._downlinks: dict[int, Sounding] = {}

    def begin(self, ue_timestamps: bool) -> Start:
        return replace(super().begin(ue_timestamps), sounding=True, return_samples=True)

    def take(self, report: Report) -> None:
        clipped = report.levels and report.levels.clipped > _MOST_CLIPPED
        if report.sounding and report.frame in self._uplinks and not clipped:
            self._downlinks[report.frame] = report.sounding
        super().take(report)

    def _answer(self, record: Record, heard: Heard) -> None:
        record.sent = self.cell.send_downlink(record.frame, self.plan.sounding(record.frame), 0)
        record.late = not record.sent
        if heard.uplink and record.sent and self.ledger.counts(record.frame) and heard.levels.clipped <= _MOST_CLIPPED:
            self._uplinks[record.frame] = heard.baseband, heard.uplink.position

    def calibration(self, bs: RadioInfo, ue: RadioInfo) -> Calibration:
        """The ratio of the two directions. Raises LinkError if the soundings do not give one."""
        plan, tuning = self.plan, self.plan.tuning()
        pairs = [pair for frame in self._downlinks if (pair := self._responses(frame))]
        if len(pairs) < _FEWEST:
            raise LinkError(
                "uplink estimate",
                f"only {len(pairs)} of {plan.settings.run.frames} soundings were "
                "usable. Calibrate with nothing moving and no clipping, at an "
                "SNR of 15 dB or more (on the emulator, with --speed 0).",
            )
        ratio, unexplained = fit_ratio([up for up, _ in pairs], [down for _, down in pairs], plan.taps)
        if unexplained > _MOST_UNEXPLAINED:
            raise LinkError(
                "prediction",
                "the two directions do not differ by one fixed filter: "
                f"{unexplained:.0%} of the power is left over. Calibrate "
                "with nothing moving and a good SNR, and check that each radio sends and receives on one antenna.",
            )
        weights = root_spectrum(GRID) ** 2 / (root_spectrum(GRID) ** 2).sum()
        return Calibration(
            source=bs.source,
            bs=CalibratedRadio(bs.serial, bs.rx_gain),
            ue=CalibratedRadio(ue.serial, ue.rx_gain),
            frequency=tuning.frequency,
            sample_rate=tuning.sample_rate,
            oversampling=tuning.oversampling,
            frames=len(pairs),
            mismatch_db=float(10 * np.log10(power(ratio - weights @ ratio) @ weights + 1e-12)),
            residual_db=float(10 * np.log10(unexplained + 1e-12)),
            offsets_hz=(GRID * plan.rate_hz).tolist(),
            real=ratio.real.tolist(),
            imag=ratio.imag.tolist(),
        )

    def _responses(self, frame: int) -> tuple[Array, Array] | None:
        plan, sounding = self.plan, self._downlinks[frame]
        if (downlink := returned_baseband(plan, sounding)) is None:
            return None
        up = sound(*self._uplinks[frame], plan.uplink_samples(frame, sounding=True), plan.taps)
        down = sound(downlink, sounding.position, plan.sounding(frame), plan.taps)
        return None if up is None or down is None else (up, down)
