"""The last step before a radio: pulse shaping, back-off and clipping, and what they do to the signal."""

import math
from functools import partial

import numpy as np

from transceiver.dsp.arrays import Array, by_antenna, power
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.frontend.clipping import add_levels, clipped_and_energy
from transceiver.dsp.frontend.full_scale import FULL_SCALE
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.metrics.intervals import decibels
from transceiver.metrics.result import AntennaResult, Transmission
from transceiver.phy.config import PhyConfig
from transceiver.radio.base import Radio

_SHORT_SILENCE = 4
_METER_EVERY = 16
_METER_SIZE = 512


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
        self._shapers = [Shaper(config.oversampling, pulse, silence) for pulse in pulses]
        self._unmetered: list[Array] = []
        self._energies, self._peaks = np.zeros((2, antennas))
        self._level = config.level
        self._free_from = -math.inf
        self._last: tuple[Array, float] | None = None
        self._samples = self._clipped = self._calls = self._metered = 0
        self._papr = self._outside = 0.0

    def send(
        self, samples: Array, position: float, frequency: float, stretch: float = 1.0, phase: float = 0.0
    ) -> int | None:
        """Put samples[..., 0] at the transmit count `position`. Return the burst's start, or None if it was not sent.

        A burst that is too late, empty or not finite is not sent. One above the set level in its mean is scaled to it.
        """
        if not self._radio.earliest() <= position < math.inf:
            return None
        shaped = [
            shaper.shape(row, position, frequency, stretch, self._level, phase)
            for shaper, row in zip(self._shapers, by_antenna(samples), strict=True)
        ]
        start, burst = shaped[0] if len(shaped) == 1 else (shaped[0][0], np.array([row for _, row in shaped]))
        if start < max(self._radio.earliest(), self._free_from):
            return None
        length = burst.shape[-1]
        (at_full_scale, total), allowed = clipped_and_energy(burst.ravel()), self._level**2 * length
        if not 0 < total < math.inf:
            return None
        values = burst.view(np.float32)
        if total > allowed:
            values *= np.float32(math.sqrt(allowed / total))
        if at_full_scale:
            self._clipped += int(np.count_nonzero((np.abs(values) > FULL_SCALE).view(np.uint16)))
            np.clip(values, -FULL_SCALE, FULL_SCALE, out=values)
        self._radio.write(start, burst)
        self._samples += length
        self._free_from = start + length
        self._unmetered.append(antennas := by_antenna(burst))
        if self._last is None or length > 0.9 * self._last[0].shape[-1]:
            self._last = antennas, frequency
        return start

    def meter(self) -> None:
        """Off the deadline path, measure each antenna's power, and now and then the last of the long bursts."""
        for burst in self._unmetered:
            add_levels(burst, self._energies, self._peaks)
        self._unmetered.clear()
        self._calls += 1
        if self._last is None or (self._metered and self._calls % _METER_EVERY):
            return
        burst, frequency = self._last
        if (length := burst.shape[-1]) < 2 * _METER_SIZE:
            return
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
        means = self._energies / max(self._samples, 1)
        return [
            AntennaResult(decibels(mean), decibels(peak))
            for mean, peak in zip(means.tolist(), self._peaks.tolist(), strict=True)
        ]
