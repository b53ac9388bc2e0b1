"""The first step behind a radio: reading a stretch of its stream, and the noise in it."""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.frontend.full_scale import zero_invalid
from transceiver.dsp.sync.correlation import power_and_tone
from transceiver.metrics.records import ReturnedSamples
from transceiver.phy.config import NOISE_SAMPLES, PhyConfig
from transceiver.radio.base import Radio

_AT_ORIGIN = np.zeros(1)


class StreamReader:
    """Reads forwards only.

    Attributes:
        keepers: the users who will soon look back. While there are any, no sample is skipped and `memory` are kept.
        silence: what the latest silent slot showed, whichever user's uplink followed it.
        any_clipped: whether a sample of the last read was.
    """

    def __init__(self, config: PhyConfig, radio: Radio) -> None:
        self._config, self._radio = config, radio
        self.read_to, self.silence, self.any_clipped = radio.now(), Silence(0.0, 0.0), False
        self.keepers, self._kept = set[int](), list[Array]()
        self.memory = config.uplink_period * (2 if config.cycle else 1) + config.uplink.length + config.guard

    def read(self, position: float, before: int, after: int) -> tuple[int, Array]:
        """The count of the first sample, and the samples from `before` AFDM samples ahead of `position` on."""
        config = self._config
        start = max(math.floor(position) - (before + config.edge) * config.oversampling, self.read_to)
        skipped = start - self.read_to
        if not (self.keepers and skipped < self.memory * config.oversampling):
            self._kept, skipped = [], 0
        self.read_to = max(self.end(position, after), start + 1)
        samples = self._radio.read(start - skipped, self.read_to - start + skipped)
        self.any_clipped = clipped_share(samples) > 0
        samples = zero_invalid(samples) if self.any_clipped else samples
        if self.keepers:
            self._kept.append(samples)
        return start, samples[..., skipped:].copy() if skipped else samples

    def end(self, position: float, after: int) -> int:
        """The count at which such a read ends. It takes a little more, for a clock that runs fast."""
        return math.ceil(position + 1.0002 * (after + self._config.edge) * self._config.oversampling)

    def look_back(self) -> tuple[int, Array]:
        """The same of all that has been kept, up to the end of the last read."""
        samples = np.concatenate(self._kept, axis=-1)[..., -self.memory * self._config.oversampling :]
        self._kept = [samples]
        return self.read_to - samples.shape[-1], np.ascontiguousarray(samples)


def returned_baseband(config: PhyConfig, returned: ReturnedSamples) -> Baseband | None:
    """The samples that the UE returned, behind the receive filter. None if no UE could have meant them."""
    samples = np.frombuffer(returned.samples, np.complex64, len(returned.samples) // 8).copy()
    if not (abs(returned.position) < len(samples) and abs(returned.frequency) <= 1 and 0.5 < returned.stretch < 2):
        return None
    return Baseband(zero_invalid(samples), 0, config.oversampling, returned.frequency, returned.stretch)


class Silence(NamedTuple):
    """A silent slot's power, and the share of that which is in a narrow band."""

    noise: float
    tone: float


def silence_before(config: PhyConfig, baseband: Baseband, position: float) -> Silence:
    """The silent slot before a burst that starts at `position`."""
    rows = baseband.rows(position - (config.edge + NOISE_SAMPLES) * baseband.spacing, _AT_ORIGIN, NOISE_SAMPLES)
    return Silence(*power_and_tone(rows.reshape(-1, NOISE_SAMPLES)))


def downlink_silence(config: PhyConfig, baseband: Baseband, position: float) -> Silence:
    """The UE's silent slot, in a frame whose first downlink starts at `position`."""
    return silence_before(config, baseband, position - config.silence_ahead * baseband.spacing)
