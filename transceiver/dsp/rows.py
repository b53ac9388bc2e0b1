"""Small jobs on the deadline path, as kernels. Each would be several NumPy calls on cold caches."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import kernel


@kernel
def normalise_rows(rows: Array) -> bool:
    """Scale each of `rows` (k, n) to a mean power of 1, in place. False if one is zero or not finite."""
    for row in rows:
        total = 0.0
        for value in row:
            total += value.real**2 + value.imag**2
        if not 0 < total < np.inf:
            return False
        scale = np.sqrt(len(row) / total)
        for i in range(len(row)):
            row[i] *= scale
    return True


@kernel
def off_the_circle(rows: Array) -> float:
    """The largest distance of any |value|² in `rows` (k, n) from 1."""
    worst = 0.0
    for row in rows:
        for value in row:
            worst = max(worst, abs(value.real**2 + value.imag**2 - 1))
    return worst


@kernel
def _span(doppler: Array, taps: Array, first_time: float, last_time: float, noise: float) -> tuple[int, int, int]:
    width = taps.shape[1]
    profile, total, peak = np.zeros(width), 0.0, 0
    for step in range(7):
        now = np.zeros(width, np.complex128)
        for q in range(len(doppler)):
            turn = np.exp(2j * np.pi * doppler[q] * (first_time + (last_time - first_time) * step / 6))
            for tap in range(width):
                now[tap] += turn * taps[q, tap]
        for tap in range(width):
            profile[tap] += (now[tap].real ** 2 + now[tap].imag ** 2) / 7
    for tap in range(width):
        total, peak = total + profile[tap], tap if profile[tap] > profile[peak] else peak
    start, stop, early, late, negligible = 0, width, 0.0, 0.0, 0.01 * min(noise, 0.1 * total)
    while start < peak and early + profile[start] < negligible:
        start, early = start + 1, early + profile[start]
    while stop - 1 > peak and late + profile[stop - 1] < negligible:
        stop, late = stop - 1, late + profile[stop - 1]
    return start, stop, peak


def trimmed(channel: TapChannel, first_time: float, last_time: float, noise: float) -> tuple[TapChannel, int]:
    """Drop taps from each edge while they add under 1 % of the `noise` between two times, in units of N samples.

    Also returns the index of the strongest tap that is left.
    """
    start, stop, peak = _span(channel.doppler, channel.taps, first_time, last_time, noise)
    return TapChannel(channel.doppler, channel.taps[:, start:stop].copy(), channel.first + start), peak - start
