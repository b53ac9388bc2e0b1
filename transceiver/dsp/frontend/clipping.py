"""How near samples come to a converter's full scale."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.full_scale import FULL_SCALE
from transceiver.dsp.kernels.jit import inner_kernel


@inner_kernel
def _clipped_share(samples: Array) -> float:
    values, count = samples.view(np.float32), np.int32(0)
    for i in range(len(values)):
        count += np.int32(not abs(values[i]) < FULL_SCALE)
    return int(count) / max(len(values), 1)


def clipped_share(samples: Array) -> float:
    """The fraction of the I and Q values of complex64 `samples` that are at full scale, past it or not numbers."""
    return _clipped_share(samples.ravel())
