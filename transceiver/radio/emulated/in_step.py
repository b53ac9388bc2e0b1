"""Keeps an emulated radio's two counters within half a frame of each other.

The uplink carries no frame number, so the link can find a slip only up to whole frames. On hardware that is enough:
`Streams` feeds the transmitter from the receiver's count, so the two differ by no more than the buffers. Nothing ties
an emulated radio's streams together, so its whole frames are taken from its clock readings. The link finds the rest.
"""

import math

from transceiver.dsp.arrays import Array
from transceiver.radio.base import Event, Late, Radio, RadioInfo

_LOOKS_PER_FRAME = 4


class InStep:
    """A `Radio` whose transmit count moves by whole frames when one of the streams of `radio` has slipped so far."""

    def __init__(self, radio: Radio, frame_samples: int) -> None:
        self._radio, self._frame_samples = radio, frame_samples
        self._at_start, self._shift, self._looked_at = self._distance(), 0, -math.inf

    @property
    def info(self) -> RadioInfo:
        return self._radio.info

    def read(self, start: int, count: int) -> Array:
        samples = self._radio.read(start, count)
        if start + count - self._looked_at > self._frame_samples / _LOOKS_PER_FRAME:
            radio, frame_samples, self._looked_at = self._radio, self._frame_samples, start + count
            if 2 * abs(radio.earliest() - radio.now() - self._at_start - self._shift) >= frame_samples:
                self._shift = round((self._distance() - self._at_start) / frame_samples) * frame_samples
        return samples

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        self._radio.write(start + self._shift, samples, more)

    def now(self) -> int:
        return self._radio.now()

    def earliest(self) -> int:
        return self._radio.earliest() - self._shift

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        self._radio.set_gains(tx_gain, rx_gain)

    def events(self) -> list[Event]:
        return [Late(each.start - self._shift) if isinstance(each, Late) else each for each in self._radio.events()]

    def close(self) -> None:
        self._radio.close()

    def _distance(self) -> int:
        """From the receive count to the transmit count. A stall between two readings can only make it look shorter."""
        return max(self._radio.earliest() - self._radio.now() for _ in range(2))
