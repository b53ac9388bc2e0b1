"""Reciprocity calibration: both ends send known samples, and the BS fits the ratio of the two responses."""

from dataclasses import replace

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.frontend.band import root_spectrum
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.calibration import fit_ratio, sound
from transceiver.dsp.frontend.reciprocity import GRID
from transceiver.link.calibration_file import ARRAY_FORMAT, FORMAT, CalibratedRadio, Calibration, Response
from transceiver.link.policy import Policy, make_scheme
from transceiver.link.stream_reader import returned_baseband
from transceiver.metrics.records import FrameRecord, ReturnedSamples, SlotRecord
from transceiver.phy.bursts import downlink_sounding, uplink_sounding
from transceiver.phy.config import PhyConfig
from transceiver.radio.base import RadioInfo, end_name
from transceiver.support.errors import LinkError

_MIN_SOUNDINGS = 4
# A still channel at 10 dB of SNR leaves less than this unexplained.
_MAX_UNEXPLAINED = 0.03
# A sounding with more than this share of its values at full scale is left out, as it would distort the ratio.
_MAX_CLIPPED = 0.05


class Sounding(Policy):
    """Sounds both directions in every frame, and fits `calibration` to the planned frames' samples at the end."""

    calibration: Calibration

    def __init__(self, config: PhyConfig) -> None:
        scheme = make_scheme(config).with_slots(lambda own: (replace(slot, sounding=True) for slot in own.slots))
        super().__init__(scheme._replace(users=[each._replace(conventional=None) for each in scheme.users]))
        self.notes.append("this is a calibration. Its frames carry no data, so they all count as lost.")
        self._config, self._planned = config, 0
        # By user and frame.
        self._uplinks: dict[tuple[int, int], tuple[Baseband, float]] = {}
        self._downlinks: dict[tuple[int, int], ReturnedSamples] = {}

    def on_frame(self, record: FrameRecord) -> None:
        self._planned += record.planned and not record.user
        uplink, usable = record.uplink.signals.reception, record.downlink.sent and not _is_clipped(record.uplink)
        if record.planned and usable and uplink and uplink.baseband and uplink.time is not None:
            self._uplinks[record.user, record.frame] = uplink.baseband, uplink.time * self._config.oversampling

    def on_closed(self, record: FrameRecord) -> None:
        returned = record.report and record.report.sounding
        if returned and (record.user, record.frame) in self._uplinks and not _is_clipped(record.downlink):
            self._downlinks[record.user, record.frame] = returned

    def conclude(self, radios: dict[str, RadioInfo]) -> None:
        config, bs = self._config, radios["bs"]
        fits, residuals, counts = zip(*map(self._fit, config.per_user), strict=True)
        ues = [
            CalibratedRadio(radios[name].serial, radios[name].rx_gain) for name in map(end_name, range(config.users))
        ]
        ratios, weights = np.array(fits), root_spectrum(GRID) ** 2 / (root_spectrum(GRID) ** 2).sum()
        mismatch = (power(ratios - (ratios @ weights)[..., None]) @ weights).mean()
        first, *others = (
            Response(user, antenna, ratios[user, antenna].real.tolist(), ratios[user, antenna].imag.tolist())
            for user, antenna in np.ndindex(ratios.shape[:2])
        )
        self.calibration = Calibration(
            format=ARRAY_FORMAT if others else FORMAT,
            source=bs.source,
            bs=CalibratedRadio(bs.serial, bs.rx_gain),
            ue=ues[0],
            frequency=config.carrier_hz,
            sample_rate=config.rate_hz * config.oversampling,
            oversampling=config.oversampling,
            frames=min(counts),
            mismatch_db=float(10 * np.log10(mismatch + 1e-12)),
            residual_db=float(10 * np.log10(max(residuals) + 1e-12)),
            offsets_hz=(GRID * config.rate_hz).tolist(),
            real=first.real,
            imag=first.imag,
            other_ues=ues[1:],
            other_responses=others,
        )

    def _fit(self, config: PhyConfig) -> tuple[Array, float, int]:
        """One user's ratio at each antenna, the share of the power that it leaves, and how many soundings gave it."""
        frames = (frame for user, frame in self._downlinks if user == config.user)
        pairs = [pair for frame in frames if (pair := self._responses(config, frame))]
        whose = f" of UE {config.user}" * (config.users > 1)
        if len(pairs) < _MIN_SOUNDINGS:
            raise LinkError(
                "uplink estimate",
                f"only {len(pairs)} of {self._planned} soundings{whose} were usable. Calibrate with nothing moving and "
                "no clipping, at an SNR of 15 dB or more (on the emulator, with --speed 0).",
            )
        ratio, unexplained = fit_ratio([up for up, _ in pairs], [down for _, down in pairs], config.taps)
        if unexplained > _MAX_UNEXPLAINED:
            raise LinkError(
                "prediction",
                f"the two directions{whose} do not differ by one fixed filter: "
                f"{unexplained:.0%} of the power is left over. Calibrate "
                "with nothing moving and a good SNR, and check that each radio sends and receives on one antenna.",
            )
        return ratio, unexplained, len(pairs)

    def _responses(self, config: PhyConfig, frame: int) -> tuple[Array, Array] | None:
        returned = self._downlinks[config.user, frame]
        if (downlink := returned_baseband(config, returned)) is None:
            return None
        up = sound(*self._uplinks[config.user, frame], uplink_sounding(config, frame)[0], config.taps)
        known = downlink_sounding(config.downlink, frame, config.antennas)
        down = sound(downlink, returned.position, known, config.taps)
        return None if up is None or down is None else (up, down)


def _is_clipped(record: SlotRecord) -> bool:
    return record.levels is not None and record.levels.clipped > _MAX_CLIPPED
