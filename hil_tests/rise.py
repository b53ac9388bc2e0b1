"""Measures how a transmitter's amplitude rises at the start of a burst.

    ______╭───────────┐__┌────────────┐______
          first edge     second edge

The burst is a tone with a gap of zeros in its middle, through which the transmitter stays on. The gap shows the
listener where the burst began. The second edge has met the same filters and echoes as the first, so the difference
between them is the transmitter's rise alone.
"""

import math
from typing import NamedTuple

import numpy as np

from transceiver.support.errors import LinkError

PAUSE_S, LISTEN_S = 5e-3, 0.45
_TONE_S, _GAP_S = 4e-3, 0.25e-3
_MIN_BURSTS = 8
# The AFDM samples that are summed for one point of the envelope.
_SMOOTHING = 4


class Rise(NamedTuple):
    """The times from a burst's start at which its amplitude reaches 50 % and 90 %."""

    half_s: float
    most_s: float

    def time_to(self, share):
        """The last per cent are lost in the noise, so an exponential through the two points gives their time."""
        time_constant = max(self.most_s - self.half_s, 0) / math.log(0.5 / 0.1)
        return max(self.most_s + time_constant * math.log(0.1 / (1 - share)), 0)

    @property
    def lead_in_us(self):
        """To 99 %, rounded up to tens."""
        return 10 * math.ceil(1e5 * self.time_to(0.99))


def gapped_tone(config):
    """The burst's radio samples."""
    tone, gap = (length * config.oversampling for length in _lengths(config))
    burst = config.level * np.exp(2j * np.pi * config.centre * np.arange(2 * tone + gap))
    burst[tone : tone + gap] = 0
    return burst.astype(np.complex64)


def rise_in(samples, config):
    """From the radio samples of many such bursts, at each antenna. Raises LinkError if they hold too few."""
    (tone, gap), powers = _lengths(config), _envelope(samples, config)
    sums = np.cumsum(powers)
    blocks = sums[gap:] - sums[:-gap]
    dips = blocks[: -2 * gap] - 2 * blocks[gap:-gap] + blocks[2 * gap :]
    # The end of a burst, or its start, gives half as much as its gap does.
    deep = np.flatnonzero(dips >= 0.75 * dips.max())
    gaps = [gap + run[dips[run].argmax()] for run in np.split(deep, 1 + np.flatnonzero(np.diff(deep) > tone))]
    bursts = [powers[at - tone - gap // 2 : at + gap + tone] for at in gaps if tone + gap < at < len(dips) - tone]
    mean = np.mean(bursts, axis=0) if len(bursts) >= _MIN_BURSTS else np.zeros(2 * (tone + gap))
    first, second = mean[:tone], mean[tone + gap :][:tone]
    floor, settled = second[: gap // 4].mean(), second[gap:].mean()
    if not settled > 10 * floor:
        raise LinkError("no signal", "the bursts are too few or too weak to show their rise. Raise tx_gain.")
    levels = (floor + share**2 * (settled - floor) for share in (0.5, 0.9))
    return Rise(*(int(np.sum(first < level) - np.sum(second < level)) / config.rate_hz for level in levels))


def _lengths(config):
    """Of each half of the tone, and of the gap, in AFDM samples."""
    gap = max(round(_GAP_S * config.rate_hz), 16 * _SMOOTHING)
    return max(round(_TONE_S * config.rate_hz), 4 * gap), gap


def _envelope(samples, config):
    """The power near the tone's frequency at each AFDM sample, summed over the antennas."""
    rows, step = np.atleast_2d(samples), config.oversampling
    count = rows.shape[1] // step
    carrier = np.exp(-2j * np.pi * config.centre * np.arange(step * count)).astype(np.complex64)
    mixed = (rows[:, : step * count] * carrier).reshape(len(rows), count, step).sum(axis=2)
    return sum(np.abs(np.convolve(row, np.ones(_SMOOTHING), "same")) ** 2 for row in mixed)
