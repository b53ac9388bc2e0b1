"""Zeros before each burst. A USRP's switch and amplifier start with a burst, and need that time to settle."""

from collections import deque

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.phy.config import PhyConfig
from transceiver.radio.base import Event, Late, Radio, RadioInfo

_REMEMBERED_FRAMES = 4


def with_lead_in(radio: Radio, config: PhyConfig) -> Radio:
    return _LeadIn(radio, config) if config.lead_in else radio


class _LeadIn:
    """A `Radio` whose bursts keep their place, but must be written one lead-in earlier.

    The schedule has room for the zeros. Where a burst follows another more closely, it gets as many as fit.
    """

    def __init__(self, radio: Radio, config: PhyConfig) -> None:
        self._radio, self._zeros = radio, config.lead_in * config.oversampling
        self._remembered = _REMEMBERED_FRAMES * config.frame_samples
        self._written_to, self._is_open = -(2**62), False
        # Of each recent burst: where its zeros begin, and where the caller put it.
        self._starts: deque[tuple[int, int]] = deque()

    @property
    def info(self) -> RadioInfo:
        return self._radio.info

    def read(self, start: int, count: int) -> Array:
        return self._radio.read(start, count)

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        first = max(start - self._zeros, self._written_to)
        self._written_to, self._is_open = start + samples.shape[-1], more
        if first < start:
            self._starts.append((first, start))
            while self._starts[0][1] < start - self._remembered:
                self._starts.popleft()
            zeros = np.zeros((*samples.shape[:-1], start - first), samples.dtype)
            start, samples = first, np.concatenate((zeros, samples), axis=-1)
        self._radio.write(start, samples, more)

    def now(self) -> int:
        return self._radio.now()

    def earliest(self) -> int:
        return self._radio.earliest() + (0 if self._is_open else self._zeros)

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        self._radio.set_gains(tx_gain, rx_gain)

    def events(self) -> list[Event]:
        return [
            Late(dict(self._starts).get(event.start, event.start)) if isinstance(event, Late) else event
            for event in self._radio.events()
        ]

    def close(self) -> None:
        self._radio.close()
