"""The file that `afdm calibrate` writes, and its comparison with a run."""

import math
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from transceiver.dsp.frontend.reciprocity import GRID, Correction
from transceiver.radio.base import RadioInfo, Tuning
from transceiver.support.errors import InputError
from transceiver.support.files import read_text

FORMAT = 1
SOUNDINGS = 24
"""The frames that a calibration takes."""


class CalibratedRadio(Struct, frozen=True):
    serial: str
    rx_gain: float


class Calibration(Struct, frozen=True, kw_only=True):
    """The ratio of the downlink's response to the uplink's, at `offsets_hz` from the centre of the signal."""

    format: int = FORMAT
    kind: Literal["calibration"] = "calibration"
    source: Literal["emulated", "hardware", "replay"]
    bs: CalibratedRadio
    ue: CalibratedRadio
    frequency: float
    sample_rate: float
    oversampling: int
    frames: int
    mismatch_db: float
    residual_db: float
    offsets_hz: list[float]
    real: list[float]
    imag: list[float]

    def correction(self) -> Correction:
        ratio = np.array(self.real) + 1j * np.array(self.imag)
        return Correction(np.interp(GRID * self.sample_rate / self.oversampling, self.offsets_hz, ratio))

    def differences(self, tuning: Tuning, bs: RadioInfo, ue: RadioInfo) -> list[str]:
        """A warning for each way in which a run is not what was calibrated."""
        pairs = {
            "frequency (Hz)": (self.frequency, tuning.frequency),
            "sample rate (S/s)": (self.sample_rate, tuning.sample_rate),
            "oversampling": (self.oversampling, tuning.oversampling),
            "BS radio": (self.bs.serial, bs.serial),
            "UE radio": (self.ue.serial, ue.serial),
            "BS receive gain (dB)": (self.bs.rx_gain, bs.rx_gain),
            "UE receive gain (dB)": (self.ue.rx_gain, ue.rx_gain),
        }
        return [
            f"the calibration's {name} is {then}, and this run's is {now}. Run `afdm calibrate` again."
            for name, (then, now) in pairs.items()
            if then != now
        ]


class _CalibrationVersion(Struct):
    format: int
    kind: Literal["calibration"]


def read_calibration(path: Path) -> Calibration:
    """Raises InputError if it is not a calibration that this version can use."""
    text, fix = read_text(path), "Make one with `afdm calibrate --out FILE`."
    try:
        if (version := msgspec.json.decode(text, type=_CalibrationVersion).format) != FORMAT:
            raise InputError(f"{path} has format {version}, and this version reads format {FORMAT}. Upgrade afdm.")
        calibration = msgspec.json.decode(text, type=Calibration)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a calibration: {error}. {fix}") from None
    offsets, real, imag = calibration.offsets_hz, calibration.real, calibration.imag
    whole = 2 <= len(offsets) == len(real) == len(imag) and offsets == sorted(offsets)
    sizes = (math.hypot(*parts) for parts in zip(real, imag, strict=True))
    rates = calibration.sample_rate, calibration.oversampling
    if not (whole and all(1e-4 < size < 1e4 for size in sizes) and min(rates) > 0):
        raise InputError(f"{path} has a damaged response. {fix}")
    return calibration
