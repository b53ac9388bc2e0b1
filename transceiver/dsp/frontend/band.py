"""The spectrum that the pulse gives the signal, and where it sits in a radio's band."""

import numpy as np

from transceiver.dsp.arrays import Array

ROLL_OFF = 0.35
PULSE_REACH = 7
"""The pulse ends this many AFDM samples from its centre."""
_FLAT_BAND = 0.45
"""A radio's filters are flat to ± this fraction of its sample rate."""


def root_spectrum(frequency: Array) -> Array:
    """The amplitude response of one root-raised-cosine filter, at cycles per AFDM sample."""
    return np.cos(np.pi / 2 * np.clip((np.abs(frequency) - (1 - ROLL_OFF) / 2) / ROLL_OFF, 0, 1))


def band_centre(oversampling: int) -> float:
    """Where the signal goes, in cycles per radio sample: midway from DC to the band's edge, if it fits."""
    return _FLAT_BAND / 2 if (1 + ROLL_OFF) / oversampling <= _FLAT_BAND + 1e-9 else 0.0
