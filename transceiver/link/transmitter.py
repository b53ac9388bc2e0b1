"""The last step before a radio: pulse shaping, back-off and clipping, and what they do to the signal."""

import math
from functools import partial

import numpy as np
from msgspec import Struct

from transceiver.dsp.arrays import Array, by_antenna, power
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.metrics.intervals import decibels
from transceiver.metrics.result import AntennaResult, Transmission
from transceiver.phy.config import PhyConfig
from transceiver.radio.base import Radio

_SHORT_SILENCE = 4
_METER_EVERY = 16
_METER_SIZE = 512


class _Written(Struct):
    """What has been written of one. More is to follow while it `is_open`."""

    frequency: float
    parts: list[Array]
    length: int = 0
    energy: float = 0.0
    is_open: bool = False


class Transmitter:
    """Sends AFDM samples whose powers at the `antennas` add up to 1. `correction` gives each its pulse."""

    def __init__(
        self, config: PhyConfig, radio: Radio, antennas: int = 1, correction: Correction | None = None
    ) -> None:
        self._radio, self._oversampling = radio, config.oversampling
        # The silence covers all that the peer reads of a burst. An emulator can then work it out well ahead.
        # Between cycles there is no room for it: a radio's antenna switch stays on its transmitter to the burst's end.
        silence = _SHORT_SILENCE if config.cycle else config.edge + 14
        pulses = [partial(correction.pulse, antenna) if correction else None for antenna in range(antennas)]
        self._shaper = Shaper(config.oversampling, pulses, silence)
        self._energies, self._peaks = [0.0] * antennas, [0.0] * antennas
        self._level, self._antennas = config.level, antennas
        self._free_from = -math.inf
        self._burst = self._last = _Written(0.0, [])
        self._samples = self._clipped = self._calls = self._metered = 0
        self._papr = self._outside = 0.0

    def send(
        self,
        samples: Array,
        position: float,
        frequency: float,
        stretch: float = 1.0,
        phase: float = 0.0,
        more: bool = False,
    ) -> int | None:
        """Put samples[..., 0] at the transmit count `position`. Return the burst's start, or None if it was not sent.

        With `more` the burst is still being made. Call again with all its samples so far, until it is whole or this
        returns None. A burst that is too late, empty or not finite is not sent, or ends with the parts before.
        """
        if not -math.inf < position < math.inf:
            return None
        burst, rows = self._burst if self._burst.is_open else _Written(frequency, []), by_antenna(samples)
        start, stop = self._shaper.span(rows.shape[1], position, stretch, more)
        first, place = (
            start + burst.length,
            (float(position), float(frequency), float(stretch), self._level, float(phase)),
        )
        part = np.empty((self._antennas, stop - first), np.complex64)
        # The burst's mean power so far is held to the set level.
        energy, clipped = self._shaper.fill(part, first, rows, place, self._level**2 * (stop - start) - burst.energy)
        written = part if self._antennas > 1 else part[0]
        if not 0 < energy < math.inf or first < self._free_from or first < self._radio.earliest():
            if burst.is_open:
                burst.is_open = False
                self._radio.write(first, written[..., :0])
            return None
        self._radio.write(first, written, more)
        self._burst, self._free_from = burst, stop
        self._samples, self._clipped = self._samples + stop - first, self._clipped + clipped
        burst.length, burst.energy, burst.is_open = stop - start, burst.energy + energy, more
        burst.parts.append(part)
        for antenna, (own_energy, peak) in enumerate(self._shaper.levels.tolist()):
            self._energies[antenna] += own_energy
            self._peaks[antenna] = max(self._peaks[antenna], peak)
        if burst.length > 0.9 * self._last.length:
            self._last = burst
        return start

    def meter(self) -> None:
        """Off the deadline path, measure the last of the long bursts now and then."""
        self._calls += 1
        if (self._metered and self._calls % _METER_EVERY) or (length := self._last.length) < 2 * _METER_SIZE:
            return
        burst, frequency = np.concatenate(self._last.parts, axis=-1), self._last.frequency
        levels = power(burst)
        blocks = burst[:, : length // _METER_SIZE * _METER_SIZE].reshape(-1, _METER_SIZE)
        spectrum = power(np.fft.fft(blocks * np.blackman(_METER_SIZE).astype(np.float32))).sum(axis=0)
        distance = np.abs((np.fft.fftfreq(_METER_SIZE) - frequency + 0.5) % 1 - 0.5)
        self._outside += float(spectrum[distance > (1 + ROLL_OFF) / (2 * self._oversampling)].sum() / spectrum.sum())
        self._papr += float(levels.max() / levels.mean())
        self._metered += 1

    def summary(self) -> Transmission:
        """The counts, and the means of the bursts that were measured."""
        if not self._metered:
            return Transmission(self._samples, self._clipped)
        papr_db, outside_db = (10 * math.log10(total / self._metered + 1e-30) for total in (self._papr, self._outside))
        return Transmission(self._samples, self._clipped, papr_db, outside_db)

    def antennas(self) -> list[AntennaResult]:
        """Each one's mean power over the bursts, and the highest of any sample."""
        return [
            AntennaResult(decibels(energy / max(self._samples, 1)), decibels(peak))
            for energy, peak in zip(self._energies, self._peaks, strict=True)
        ]
