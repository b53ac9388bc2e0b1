"""What every tracker returns for an antenna, and the steps from a fitted model to it."""

import math
from typing import Literal, NamedTuple

import numpy as np

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel

LEAST_NOISE = 1e-5
"""Over the channel's power. No model is right to better than 50 dB."""


class Prediction(NamedTuple):
    """The channel at one antenna.

    Attributes:
        channel: on the clock of the pilots' starts.
        power: the channel's mean power over the pilots.
        error: the expected error power over the horizon, less the common phase that the UE removes.
        spread: the Doppler half-width that was seen, in subcarrier spacings.
        model: which model explained the snapshots better.
    """

    channel: TapChannel
    power: float
    error: float
    spread: float
    model: Literal["paths", "paths with history", "diffuse", "recursive", "plug-in"]


NO_PREDICTION = Prediction(TapChannel(np.zeros(1), np.zeros((1, 1), complex)), 0.0, 0.0, 0.0, "diffuse")
"""The result when the pilots show no channel."""


def is_usable(mean_power: float) -> bool:
    return MAX_AMPLITUDE**-2 < mean_power < MAX_AMPLITUDE**2


@inner_kernel
def denormalise(doppler: Array, taps: Array, scale: float, origin: float, averaged: bool) -> bool:
    """Undo the scaling, the shift of the time origin, and any loss from averaging over a symbol.

    Returns whether the taps are finite, and not all zero.
    """
    total = 0.0
    for q in range(len(doppler)):
        angle, phase = np.pi * doppler[q] + 1e-12, -2 * np.pi * doppler[q] * origin
        gain = scale / max(math.sin(angle) / angle, 0.3) if averaged else scale
        correction = complex(gain * math.cos(phase), gain * math.sin(phase))
        for tap in range(taps.shape[1]):
            taps[q, tap] *= correction
            total += taps[q, tap].real ** 2 + taps[q, tap].imag ** 2
    return 0 < total < np.inf
