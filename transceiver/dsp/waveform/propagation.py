"""What a channel on Doppler lines does to a whole burst at once."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import Lines, Paths
from transceiver.dsp.waveform.afdm import Waveform, require_within_prefix


def _taps_over(channel: Lines, n: int, starts: Array, count: int) -> Array:
    """The taps (width, k, count) for `count` samples from each of `starts` (k,)."""
    rates = 2j * np.pi * channel.doppler / n
    at_starts = channel.taps.T[:, None] * np.exp(np.outer(starts, rates))
    taps = at_starts.reshape(-1, len(rates)) @ np.exp(np.outer(rates, np.arange(count)))
    return taps.reshape(-1, len(starts), count)


def through(waveform: Waveform, channel: Lines, x: Array, starts: Array) -> Array:
    """H @ x for each row of x (k, n), with H as it is at that row's entry of `starts` (k,), in samples."""
    require_within_prefix(waveform, channel.last)
    n, prefix, sent = waveform.n, waveform.prefix, waveform.modulate(x)
    received = np.zeros_like(sent)
    for delay, tap in enumerate(_taps_over(channel, n, starts, n), channel.first):
        received[:, prefix:] += tap * sent[:, prefix - delay : prefix - delay + n]
    return waveform.demodulate(received)


def convolved(waveform: Waveform, channel: Lines, samples: Array, start: float) -> Array:
    """The samples (symbols, prefix + n) of a burst as they arrive. `start` is the time after the first prefix.

    The delays may be negative or outrun the prefix, and then neighbouring symbols interfere.
    """
    symbols, length = samples.shape
    reach = max(abs(channel.first), abs(channel.last))
    padded, received = np.zeros(samples.size + 2 * reach, complex), np.zeros(samples.shape, complex)
    padded[reach : reach + samples.size] = samples.ravel()
    starts = start - waveform.prefix + length * np.arange(symbols)
    for delay, tap in enumerate(_taps_over(channel, waveform.n, starts, length), channel.first):
        received += tap * padded[reach - delay :][: samples.size].reshape(samples.shape)
    return received


def advanced(channel: Lines, time: float) -> Lines:
    """The same channel with its clock set to 0 at `time`, which is in units of N samples."""
    return channel._replace(taps=channel.taps * np.exp(2j * np.pi * channel.doppler * time)[:, None])


def as_paths(channel: Lines) -> Paths:
    """One path for each tap of each line that has any gain. The channel must not be zero."""
    line, tap = np.nonzero(channel.taps)
    return Paths(channel.taps[line, tap], channel.first + tap, channel.doppler[line])
