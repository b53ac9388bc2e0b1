"""The last step before a radio: pulse shaping, back-off and clipping, and what they do to the signal."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, by_antenna, power
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.metrics.intervals import decibels
from transceiver.metrics.result import AntennaResult, Transmission
from transceiver.phy.config import PhyConfig
from transceiver.radio.base import Radio

_SHORT_SILENCE = 4
# The first bursts that are measured are one frame's in so many, and the later ones fewer.
_METER_EVERY, _FIRST_METERED, _METER_LATER_EVERY = 16, 16, 64
_METER_SIZE = 512


class _Part(NamedTuple):
    burst_start: int
    frequency: float
    samples: Array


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
        self._shaper = Shaper(config.oversampling, pulses, silence, limits=True)
        self._level, self._free_from = config.level, -(2**62)
        self._rows: int | slice = 0 if antennas == 1 else slice(None)
        # What is written in a frame that is to be measured.
        self._kept: list[_Part] | None = []
        self._frames = self._metered = self._longest = 0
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
        place = float(position), frequency, stretch, self._level, phase
        start, first, part, is_usable = self._shaper.next_part(by_antenna(samples), place, more)
        if not is_usable or first < self._free_from or first < self._radio.earliest():
            self._shaper.take_back()
            if first > start:
                self._radio.write(self._free_from, part[self._rows, :0])
            return None
        self._radio.write(first, part[self._rows], more)
        self._free_from = first + part.shape[1]
        if self._kept is not None:
            self._kept.append(_Part(start, frequency, part))
        return start

    def meter(self) -> None:
        """Call it after each frame, off the deadline path. Now and then it measures the last of the long bursts."""
        self._frames += 1
        if self._kept:
            self._measure_last_long(self._kept)
        every = _METER_EVERY if self._metered < _FIRST_METERED else _METER_LATER_EVERY
        self._kept = None if self._metered and (self._frames + 1) % every else []

    def summary(self) -> Transmission:
        """The counts, and the means of the bursts that were measured."""
        samples, clipped = self._shaper.totals["samples"].item(0), sum(self._shaper.totals["clipped"].tolist())
        if not self._metered:
            return Transmission(samples, clipped)
        papr_db, outside_db = (10 * math.log10(total / self._metered + 1e-30) for total in (self._papr, self._outside))
        return Transmission(samples, clipped, papr_db, outside_db)

    def antennas(self) -> list[AntennaResult]:
        """Each one's mean power over the bursts, and the highest of any sample."""
        totals = self._shaper.totals.tolist()
        return [
            AntennaResult(decibels(energy / max(samples, 1)), decibels(peak)) for samples, _, energy, peak in totals
        ]

    def _measure_last_long(self, parts: Iterable[_Part]) -> None:
        chosen = None
        for _, group in groupby(parts, lambda part: part.burst_start):
            own = list(group)
            if (length := sum(part.samples.shape[1] for part in own)) > 0.9 * self._longest:
                chosen, self._longest = own, length
        if not chosen or self._longest < 2 * _METER_SIZE:
            return
        burst, frequency = np.concatenate([part.samples for part in chosen], axis=1), chosen[0].frequency
        levels = power(burst)
        blocks = burst[:, : burst.shape[1] // _METER_SIZE * _METER_SIZE].reshape(-1, _METER_SIZE)
        spectrum = power(np.fft.fft(blocks * np.blackman(_METER_SIZE).astype(np.float32))).sum(axis=0)
        distance = np.abs((np.fft.fftfreq(_METER_SIZE) - frequency + 0.5) % 1 - 0.5)
        self._outside += float(spectrum[distance > (1 + ROLL_OFF) / (2 * self._oversampling)].sum() / spectrum.sum())
        self._papr += float(levels.max() / levels.mean())
        self._metered += 1
