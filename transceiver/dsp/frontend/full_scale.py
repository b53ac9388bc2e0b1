"""The range of a radio's samples. There is no kernel here, so that opening a radio needs no compiler."""

import numpy as np

from transceiver.dsp.arrays import Array

FULL_SCALE = np.float32(2047 / 2048)
"""The highest value of a 12-bit converter."""
# 60 dB past full scale. An ideal front end does not clip, and up to here no sum of powers overflows float32.
_LARGEST = 1e3


def peak(samples: Array) -> float:
    """The largest magnitude of an I or Q value in complex64 `samples`. NaN if there is one among them."""
    values = samples.view(np.float32)
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def zero_invalid(samples: Array) -> Array:
    """Complex64 `samples`, with zeros for those that no receiver could have measured: NaN, infinite or huge."""
    if peak(samples) <= _LARGEST:
        return samples
    return np.where((np.abs(samples.real) <= _LARGEST) & (np.abs(samples.imag) <= _LARGEST), samples, np.complex64(0))
