"""The channels between several antennas and several users as one matrix H, (users · N) × (antennas · N)."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array, energy, finite_complex, finite_energy
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.waveform.afdm import Waveform, apply_channel, require_within_prefix, taps_within_prefix
from transceiver.support.errors import NumericalError

Channels = Sequence[Sequence[Paths | TapChannel]]
"""channels[user][antenna]."""

MAX_RIDGE = 1e8
"""Over the channel's power. The inverse is the matched filter well below this, and float32 overflows far above."""
NO_CHANNEL = "the channel is zero or not finite, so nothing can be sent through it"


class StackedChannel(NamedTuple):
    """The Doppler lines of every link from an antenna to a user, on one window of taps.

    Attributes:
        doppler: subcarrier spacings, (lines,).
        taps: complex128, (lines, width).
        bounds: link b = user · antennas + antenna has the lines from bounds[b] up to bounds[b + 1]. If more
            links follow, they are the channels of further bursts, which share the symbols equally.
        first: the delay of the window's first tap, in samples.
        users: the blocks of rows in H.
        antennas: the blocks of columns.
    """

    doppler: Array
    taps: Array
    bounds: Array
    first: int
    users: int
    antennas: int

    @classmethod
    def of(cls, waveform: Waveform, channels: Channels) -> "StackedChannel":
        """Stack channels[user][antenna]. A link that is all zeros does not widen the window."""
        if len(channels) == len(channels[0]) == 1:
            only = taps_within_prefix(waveform, channels[0][0])
            require_within_prefix(waveform, only.last)
            return cls(only.doppler, only.taps, np.array((0, len(only.doppler))), only.first, 1, 1)
        links = [taps_within_prefix(waveform, link) for row in channels for link in row]
        live = {index: link for index, link in enumerate(links) if np.count_nonzero(link.taps)}
        first = min((link.first for link in live.values()), default=0)
        last = max((link.last for link in live.values()), default=0)
        require_within_prefix(waveform, last)
        bounds = [0, *accumulate(len(link.doppler) for link in links)]
        taps = np.zeros((bounds[-1], last - first + 1), np.complex128)
        for index, link in live.items():
            taps[bounds[index] : bounds[index + 1], link.first - first : link.last - first + 1] = link.taps
        doppler = np.concatenate([link.doppler for link in links], dtype=np.float64)
        return cls(doppler, taps, np.array(bounds), first, len(channels), len(channels[0]))

    def links(self, scale: float = 1.0) -> list[list[TapChannel]]:
        """The channel as channels[user][antenna] again, times `scale`."""
        lines = [slice(*pair) for pair in zip(self.bounds[:-1], self.bounds[1:], strict=True)]
        links = [TapChannel(self.doppler[own], self.taps[own] * scale, self.first) for own in lines]
        return [links[at : at + self.antennas] for at in range(0, len(links), self.antennas)]

    def matrix(self, waveform: Waveform, start: float) -> Array:
        """The dense H for a symbol that is sent at `start`, in samples. Only the reference solvers need it."""
        identity = np.eye(waveform.n)
        return np.block([[apply_channel(waveform, link, identity, start).T for link in row] for row in self.links()])


def normalised(waveform: Waveform, channels: Channels, noise_var: float) -> tuple[StackedChannel, float, float]:
    """The channel at unit power for each user on average, `noise_var` on that scale, and the amplitude divided out.

    That scale suits float32.
    """
    doppler, taps, bounds, first, users, antennas = StackedChannel.of(waveform, channels)
    scale = (energy(taps) / users) ** 0.5
    if not MAX_AMPLITUDE**-2 < scale < np.inf:
        raise NumericalError(NO_CHANNEL)
    channel = StackedChannel(doppler, taps * (1 / scale), bounds, first, users, antennas)
    return channel, scaled_noise(noise_var, scale), scale


def scaled_noise(noise_var: float, scale: float) -> float:
    """For a channel whose amplitude `scale` has been divided out."""
    if not 0 <= noise_var < math.inf:
        error = ValueError if noise_var < 0 else NumericalError
        raise error(f"noise_var must be a finite variance, 0 or more; got {noise_var!r}")
    return min(float(noise_var) / scale**2, MAX_RIDGE)


def without_unreached(waveform: Waveform, channel: StackedChannel, symbols: Array) -> tuple[StackedChannel, Array]:
    """The channel and `symbols` (users, k, n), less the users whom no antenna reaches. No x can change their cost."""
    if channel.users == 1:
        return channel, symbols
    edges = channel.bounds[:: channel.antennas].tolist()
    reached = [user for user in range(channel.users) if np.count_nonzero(channel.taps[edges[user] : edges[user + 1]])]
    if len(reached) == channel.users:
        return channel, symbols
    links = channel.links()
    return StackedChannel.of(waveform, [links[user] for user in reached]), symbols[reached]


def as_burst(waveform: Waveform, values: Any, users: int, starts: Any) -> tuple[Array, Array]:
    """Check symbols (users, k, n). Return them as complex128, with the start of each of the k in samples."""
    burst = np.ascontiguousarray(finite_complex(values, "symbols", waveform.n))
    if burst.ndim != 3 or len(burst) != users:
        raise ValueError(f"symbols has shape {burst.shape}; give (users, k, n), which is ({users}, k, {waveform.n})")
    count = burst.shape[1]
    times = np.arange(count) * float(waveform.length) if starts is None else np.array(starts, np.float64, ndmin=1)
    if times.shape != (count,):
        raise ValueError(f"starts has shape {times.shape}; give one start for each of the {count} symbols")
    finite_energy(times, "starts")
    return burst, times
