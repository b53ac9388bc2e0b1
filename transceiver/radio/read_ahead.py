"""Two reads that are close together, for the price of one.

A process that waits for its samples wakes with cold caches. That costs a UE more than all it does to a beacon.
"""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.radio.base import Event, Radio, RadioInfo

# A read grows by no more than this share of its length.
_MAX_GROWTH = 0.25


class ReadAhead:
    """A `Radio` that gives the same samples as `radio`, but may fetch some of them early."""

    def __init__(self, radio: Radio) -> None:
        self._radio, self._foreseen = radio, 0
        self._unread, self._fetched_to = np.empty(0, np.complex64), 0

    @property
    def info(self) -> RadioInfo:
        return self._radio.info

    def foresee(self, end: int) -> None:
        """The read after the next will end at about this count. Nothing is written between the two."""
        self._foreseen = end

    def read(self, start: int, count: int) -> Array:
        end, kept = start + count, self._unread
        if kept.size and start < self._fetched_to:
            samples = kept[..., start - self._fetched_to :]
            if end > self._fetched_to:
                rest = self._radio.read(self._fetched_to, end - self._fetched_to)
                samples, self._fetched_to = np.concatenate((samples, rest), axis=-1), end
        else:
            self._fetched_to = self._foreseen if 0 < self._foreseen - end <= _MAX_GROWTH * count else end
            samples = self._radio.read(start, self._fetched_to - start)
        self._unread, self._foreseen = samples[..., count:], 0
        return samples[..., :count]

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        self._radio.write(start, samples, more)

    def now(self) -> int:
        """In lock-step, time moves only with the reads that were asked for."""
        return self._radio.now() - (self._unread.shape[-1] if self._radio.info.lockstep else 0)

    def earliest(self) -> int:
        return self._radio.earliest()

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        self._radio.set_gains(tx_gain, rx_gain)

    def events(self) -> list[Event]:
        return self._radio.events()

    def close(self) -> None:
        self._radio.close()
