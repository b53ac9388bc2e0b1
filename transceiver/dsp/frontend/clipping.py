"""How near samples come to a converter's full scale."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.full_scale import FULL_SCALE
from transceiver.dsp.kernels.jit import inner_kernel


@inner_kernel
def _clipped(values: Array) -> int:
    count = np.int32(0)
    for i in range(len(values)):
        count += np.int32(not abs(values[i]) < FULL_SCALE)
    return int(count)


def clipped_share(samples: Array) -> float:
    """The fraction of the I and Q values of complex64 `samples` that are at full scale, past it or not numbers."""
    return _clipped(samples.ravel().view(np.float32)) / max(2 * samples.size, 1)
