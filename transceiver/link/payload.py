"""The last step of either receiver: from a burst's decided bits to its counts."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.link.control.messages import Burst
from transceiver.traffic.endpoint import Endpoint


def score(decided: Array, expected: Array, error_power: float) -> Burst:
    """Count the errors in bits shaped (symbols, bits per symbol)."""
    errors = np.count_nonzero(decided != expected, axis=1)
    return Burst(int(errors.sum()), int(np.count_nonzero(errors == 0)) * expected.shape[1], error_power)


def unload(endpoint: Endpoint, frame: int, decided: Array, error_power: float) -> Burst:
    """Hand a burst of real data to `endpoint`, and return its counts."""
    errors, packets, corrected, payload = endpoint.take(frame, decided)
    return Burst(errors, 8 * payload, error_power, packets, corrected)
