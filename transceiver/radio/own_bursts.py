"""Tells the peer's signal from a radio's own, which leaks into its receiver and can be far stronger."""

from collections import deque

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.radio.base import Tuning

# How far from its transmit count a burst may show in the receive count, with timestamps and without.
_LAG_S = {True: 1e-4, False: 7e-3}


class OwnBursts:
    """Remembers the latest bursts that a radio has sent."""

    def __init__(self, tuning: Tuning, timestamps: bool) -> None:
        self._lag, self._size = round(_LAG_S[timestamps] * tuning.sample_rate), 64 * tuning.oversampling
        self._spans: deque[tuple[int, int]] = deque(maxlen=8)

    def add(self, start: int, count: int) -> None:
        self._spans.append((start - self._lag, start + count + self._lag))

    def powers_elsewhere(self, start: int, samples: Array) -> Array:
        """The power, without DC, of each short block of `samples` that cannot overlap a burst of ours."""
        blocks = samples[: len(samples) // self._size * self._size].reshape(-1, self._size)
        starts = start + self._size * np.arange(len(blocks))
        clear = np.ones(len(blocks), bool)
        for first, last in self._spans:
            clear &= (starts + self._size <= first) | (starts >= last)
        values = blocks.view(np.float32)
        return (np.einsum("ij,ij->i", values, values) / self._size - np.abs(blocks.mean(axis=1)) ** 2)[clear]
