"""What the local user has allowed a radio to send. Nothing that arrives over the network changes it."""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.frontend.full_scale import FULL_SCALE, peak
from transceiver.radio.base import Tuning
from transceiver.radio.driver import Family
from transceiver.support.errors import InputError

_MAX_RECEIVED_DBM = -15.0
# A full-scale tone at the highest gain. USRPs differ, so theirs is the figure of the stronger boards.
_FULL_POWER_DBM: dict[Family, float] = {"pluto": 7.0, "usrp": 20.0, "other": 20.0}
# Tolerance for rounding in single-precision sums.
_ROUNDING = 1.001
# ITU Radio Regulations 5.138 and 5.150, in MHz. 433 MHz is for Region 1 only, and 915 MHz for Region 2.
_ISM_MHZ = (
    (6.765, 6.795),
    (13.553, 13.567),
    (26.957, 27.283),
    (40.66, 40.7),
    (433.05, 434.79),
    (902, 928),
    (2400, 2500),
    (5725, 5875),
    (24000, 24250),
    (61000, 61500),
)


class Permit(NamedTuple):
    """Permission to transmit.

    Attributes:
        attenuation: from each antenna port to the other radio, in dB. None over the air.
        full_power: the output at the highest gain, in dBm. None takes the figure for the kind of radio.
    """

    attenuation: float | None
    full_power: float | None

    def check(self, family: Family, gain: float, highest_gain: float, antennas: int = 1) -> None:
        """Raise InputError if peaks at this transmit gain could harm the receiver at the cable's end.

        Each antenna can reach full scale, and precoding makes them arrive in phase, so their amplitudes add.
        """
        if self.attenuation is None:
            return
        full_power = _FULL_POWER_DBM[family] if self.full_power is None else self.full_power
        received = full_power - (highest_gain - gain) - self.attenuation + 20 * math.log10(antennas)
        if (excess := received - _MAX_RECEIVED_DBM) > 1e-9:
            together = f" on {antennas} antennas, which can add in phase," if antennas > 1 else ""
            raise InputError(
                f"a transmit gain of {gain:g} dB{together} through {self.attenuation:g} dB of attenuation could put "
                f"{received:+.1f} dBm into the receiver, and the limit is {_MAX_RECEIVED_DBM:g} dBm. Lower "
                f"--tx-gain by {math.ceil(excess)} dB, or add as much attenuation."
            )


class PowerLimit:
    """The last limit on a burst's peaks and power, whatever made it.

    The mean power from the burst's start to the end of each part stays within `level`², over all antennas together.

    Attributes:
        limited_bursts: how many it has had to change.
    """

    def __init__(self, level: float) -> None:
        self._power, self.limited_bursts = level**2, 0
        self._goes_on_at: int | None = None
        self._samples, self._energy, self._changed = 0, 0.0, False

    def limited(self, start: int, samples: Array, more: bool) -> Array:
        """The complex64 burst, or part of one, as it may be sent. See `Radio.write`.

        One that is within the limits is returned as it is. One that is not finite becomes silence, and any other is
        scaled and clipped.
        """
        if start != self._goes_on_at:
            self._samples, self._energy, self._changed = 0, 0.0, False
        self._samples += samples.shape[-1]
        self._goes_on_at = start + samples.shape[-1] if more else None
        largest, allowed = peak(samples), self._power * self._samples
        if not (largest <= 1 and self._energy + (own := energy(samples)) <= _ROUNDING * allowed):
            samples = _scaled(samples, allowed - self._energy) if largest < math.inf else np.zeros_like(samples)
            own = energy(samples)
            self.limited_bursts += not self._changed
            self._changed = True
        self._energy += own
        return samples


def _scaled(samples: Array, most_energy: float) -> Array:
    values = samples.view(np.float32).astype(np.float64)
    if (total := energy(values)) > max(most_energy, 0):
        values *= math.sqrt(max(most_energy, 0) / total)
    return np.clip(values, -FULL_SCALE, FULL_SCALE).astype(np.float32).view(np.complex64)


def _occupied_band(tuning: Tuning) -> tuple[float, float]:
    """The edges of what is sent, in Hz. The oscillator leaks, so it is included."""
    half = (1 + ROLL_OFF) / 2 * tuning.sample_rate / tuning.oversampling
    return min(tuning.frequency - half, tuning.oscillator), tuning.frequency + half


def band_warnings(tuning: Tuning) -> list[str]:
    """A warning if any of the occupied band is outside the ISM bands."""
    low, high = (edge / 1e6 for edge in _occupied_band(tuning))
    if any(first <= low and high <= last for first, last in _ISM_MHZ):
        return []
    return [
        f"the signal occupies {low:.3f} to {high:.3f} MHz, which is not inside an ISM band. Keep it on a cable, "
        "hold a licence, or move it, such as with --frequency 2.45GHz."
    ]


def require_within(asked: Tuning, allowed: Tuning) -> None:
    """Raise InputError if the BS asks a UE to send elsewhere, wider or stronger than its own user has set."""
    (low, high), (lowest, highest) = _occupied_band(asked), _occupied_band(allowed)
    if asked.frequency != allowed.frequency or low < lowest - 1 or high > highest + 1:
        raise InputError(
            f"it asks for {low / 1e6:.3f} to {high / 1e6:.3f} MHz, and this UE was allowed {lowest / 1e6:.3f} to "
            f"{highest / 1e6:.3f} MHz. Give both ends the same --frequency, and the same --config or --subcarriers."
        )
    if asked.level > allowed.level:
        raise InputError("it asks for less back-off than this UE was allowed. Give both ends the same radio.backoff.")
