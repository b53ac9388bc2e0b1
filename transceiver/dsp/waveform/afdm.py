"""The AFDM waveform: the discrete affine Fourier transform (DAFT) and the chirp-periodic prefix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array, shaped
from transceiver.dsp.channel import Paths, TapChannel

MIN_SUBCARRIERS, MAX_SUBCARRIERS = 16, 4096
_MAX_RATE = 1e6


def chirp(rate: float, index: Array) -> Array:
    """exp(j2π · rate · index²), exact to double precision however large the phase grows."""
    squares = np.asarray(index, np.float64) ** 2
    # rate · index² would round away the fraction of a cycle. The product of rate's float32 part is exact.
    coarse = float(np.float32(rate))
    return np.exp(2j * np.pi * ((coarse * squares) % 1 + (rate - coarse) * squares))


@dataclass(frozen=True, init=False)
class Waveform:
    """AFDM symbols, s[n] = N^-1/2 Σ_m x[m] exp(j2π(c1 n² + m n/N + c2 m²)) for −prefix ≤ n < N.

    Args:
        n: subcarriers, 16 to 4096.
        c1: chirp rate in time; 3/(2n) by default.
        c2: chirp rate across subcarriers; 1/(2πn) by default. c1 = c2 = 0 is OFDM.
        prefix: samples in the chirp-periodic prefix, 0 to n.

    >>> import transceiver as tr
    >>> tr.Waveform(n=64, prefix=16).modulate(tr.zadoff_chu(64)).shape
    (80,)
    """

    n: int
    c1: float
    c2: float
    prefix: int

    def __init__(self, n: int = 64, c1: float | None = None, c2: float | None = None, prefix: int = 16) -> None:
        if not isinstance(n, Integral) or not MIN_SUBCARRIERS <= n <= MAX_SUBCARRIERS:
            raise ValueError(f"n must be a whole number from {MIN_SUBCARRIERS} to {MAX_SUBCARRIERS}; got {n!r}")
        if not isinstance(prefix, Integral) or not 0 <= prefix <= n:
            raise ValueError(f"prefix must be a whole number from 0 to n = {n}; got {prefix!r}")
        object.__setattr__(self, "n", int(n))
        object.__setattr__(self, "c1", 3 / (2 * n) if c1 is None else float(c1))
        object.__setattr__(self, "c2", 1 / (2 * np.pi * n) if c2 is None else float(c2))
        object.__setattr__(self, "prefix", int(prefix))
        if not (abs(self.c1) <= _MAX_RATE and abs(self.c2) <= _MAX_RATE):
            raise ValueError(f"c1 and c2 must be finite, and within ±{_MAX_RATE:g}; got {c1!r} and {c2!r}")

    @property
    def length(self) -> int:
        """Samples in one symbol, prefix included."""
        return self.prefix + self.n

    @property
    def spreading(self) -> Array | None:
        """None. In a plug-in's call it is a matrix if the link's waveform is not a DAFT, and c1 and c2 mean nothing."""
        return None

    @cached_property
    def _time_chirp(self) -> Array:
        return chirp(self.c1, np.arange(-self.prefix, self.n))

    @cached_property
    def _subcarrier_chirp(self) -> Array:
        return chirp(self.c2, np.arange(self.n))

    def modulate(self, x: ArrayLike) -> Array:
        """The inverse DAFT with its prefix: subcarrier values (..., n) to samples (..., prefix + n)."""
        body = self._to_time(shaped(x, "x", self.n) * self._subcarrier_chirp)
        # Without its chirp the symbol is periodic, so the prefix is a plain copy at this point.
        return np.concatenate((body[..., self.n - self.prefix :], body), axis=-1) * self._time_chirp

    def demodulate(self, samples: ArrayLike) -> Array:
        """Drop the prefix and take the DAFT: samples (..., prefix + n) to subcarrier values (..., n)."""
        body = shaped(samples, "samples", self.length)[..., self.prefix :]
        return self._from_time(body * self._time_chirp[self.prefix :].conj()) * self._subcarrier_chirp.conj()

    def channel_matrix(self, paths: Paths) -> Array:
        """The matrix H (n, n) for which a symbol x arrives as y = H @ x."""
        return apply_channel(self, taps_within_prefix(self, paths), np.eye(self.n)).T

    def _to_time(self, x: Array) -> Array:
        return np.fft.ifft(x, norm="ortho")

    def _from_time(self, body: Array) -> Array:
        return np.fft.fft(body, norm="ortho")


def values_of_body(waveform: Waveform, body: Array) -> Array:
    """`demodulate`, for samples (..., n) whose prefix has been dropped."""
    return waveform.demodulate(np.pad(body, [(0, 0)] * (body.ndim - 1) + [(waveform.prefix, 0)]))


def apply_channel(waveform: Waveform, channel: TapChannel, x: Array, starts: ArrayLike = 0.0) -> Array:
    """H @ x for each row of x (..., n). `starts` is the time after each row's prefix, in samples, or one for all."""
    require_within_prefix(waveform, channel.last)
    return waveform.demodulate(channel.convolve(waveform.modulate(x), np.subtract(starts, waveform.prefix), waveform.n))


def apply_channels(
    waveform: Waveform, channels: Sequence[Sequence[TapChannel]], x: Array, starts: ArrayLike = 0.0
) -> Array:
    """What the users receive, (users, k, n), of x (antennas, k, n) through channels[user][antenna]."""
    sent, times = waveform.modulate(x), np.subtract(starts, waveform.prefix)
    received = np.zeros((len(channels), *sent.shape[1:]), complex)
    for total, row in zip(received, channels, strict=True):
        for channel, samples in zip(row, sent, strict=True):
            require_within_prefix(waveform, channel.last)
            total += channel.convolve(samples, times, waveform.n)
    return waveform.demodulate(received)


def taps_within_prefix(waveform: Waveform, channel: Paths | TapChannel) -> TapChannel:
    """`channel` as a `TapChannel`. Its delays are checked first, since the longest decides the memory needed."""
    if isinstance(channel, Paths):
        require_within_prefix(waveform, int(channel.delay.max()))
    return TapChannel.of(channel)


def require_within_prefix(waveform: Waveform, delay: int) -> None:
    """Raise ValueError if `delay` (samples) would reach into the symbol before."""
    if delay > min(waveform.prefix, waveform.n - 1):
        raise ValueError(
            f"a delay of {delay} samples does not fit the prefix of {waveform.prefix} and the symbol of "
            f"{waveform.n}; lengthen them"
        )
