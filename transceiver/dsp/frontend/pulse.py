"""Root-raised-cosine pulses between AFDM samples and a radio's oversampled stream.

Both directions resample at any fractional position and rate, and shift the frequency. Positions and
frequencies are in radio samples and cycles per radio sample. The carrier is exp(j2π(frequency · position + phase)),
so its phase runs on from burst to burst.
"""

from collections.abc import Callable

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.frontend.band import ROLL_OFF, root_spectrum
from transceiver.dsp.kernels.jit import kernel

# The tables hold this many positions between two samples. The timing error is then 60 dB down.
PHASES = 1024


@kernel
def raised_cosine(t: float) -> float:
    """The pulse after both filters, at t AFDM samples from its centre."""
    edge = 1 - (2 * ROLL_OFF * t) ** 2
    taper = np.pi / 4 if abs(edge) < 1e-9 else np.cos(np.pi * ROLL_OFF * t) / edge
    return taper if t == 0 else taper * np.sin(np.pi * t) / (np.pi * t)


def root_pulse(reach: int, correction: Callable[[Array], Array] | None = None) -> Callable[[Array], Array]:
    """The unit-energy pulse as a function of time in AFDM samples, cut off smoothly at ±reach."""
    period, density = 64, 256
    frequency = np.fft.fftfreq(period * density, 1 / density)
    spectrum = root_spectrum(frequency).astype(complex)
    if correction is not None:
        inside = np.abs(frequency) < (1 + ROLL_OFF) / 2
        spectrum[inside] *= correction(frequency[inside])
    times = np.arange(-period * density // 2, period * density // 2) / density
    shape = np.fft.fftshift(np.fft.ifft(spectrum)) * np.clip(reach - np.abs(times), 0, 1)
    shape /= np.sqrt(energy(shape) / density)
    return lambda t: np.interp(t, times, shape)
