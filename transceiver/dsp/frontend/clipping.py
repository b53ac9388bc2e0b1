"""Samples at a converter's full scale."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.full_scale import FULL_SCALE
from transceiver.dsp.kernels.jit import kernel


@kernel
def clipped_and_energy(samples: Array) -> tuple[int, float]:
    """`at_full_scale`, and the energy, in one pass."""
    values = samples.view(np.float32)
    count, total = np.int32(0), np.float32(0)
    for i in range(len(values)):
        count += np.int32(not abs(values[i]) < FULL_SCALE)
        total += values[i] * values[i]
    return int(count), float(total)


def at_full_scale(samples: Array) -> int:
    """How many of the I and Q values of complex64 `samples` are at full scale, past it, or not numbers."""
    return clipped_and_energy(samples)[0]


def clipped_share(samples: Array) -> float:
    """The fraction of the I and Q values that `at_full_scale` counts."""
    return at_full_scale(samples) / max(2 * len(samples), 1)
