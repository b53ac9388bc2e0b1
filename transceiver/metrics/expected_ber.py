"""The BER that a scheme should give on a channel that it knows, in white noise.

With g(f) the channel's power gain at each frequency and σ² the noise, a chirp meets the whole band. Its SINR is

    1 / mean(σ² / (g + σ²)) − 1  with MMSE at either end,        1 / mean(σ² / g)  with zero forcing.

An OFDM subcarrier meets one frequency. SLP is taken as its linear counterpart, which it beats by a little.
"""

from collections.abc import Sequence
from itertools import chain, groupby

import numpy as np
from scipy.special import erfc

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.channel import TapChannel
from transceiver.phy.bursts import PrecodingProblem
from transceiver.phy.config import PhyConfig

_MAX_FREQUENCIES = 128
# Where in a lone slot the channel is looked at. Of several slots, it is at the start of each.
_TIMES = np.linspace(0, 1, 3)

# Of erfc at 1, 3, 5, … times the margin, after Cho and Yoon (2002).
_QAM_WEIGHTS = {16: np.array([3, 2, -1]) / 8, 64: np.array([7, 6, -1, 0, 1, 0, -1]) / 24}


def power_gains(config: PhyConfig, slots: Sequence[Sequence[TapChannel]], duration: int) -> Array:
    """The gains (times, frequencies) of slots that last `duration` samples each, summed over their antennas.

    They are scaled so that one antenna's have a mean of 1.
    """
    times = duration / config.waveform.n * _TIMES[None] if len(slots) == 1 else None
    gains = power(_responses(config, slots, times)).sum(axis=1)
    gains = gains.reshape(-1, gains.shape[-1]) + 1e-30
    return gains * (len(slots[0]) * gains.size / gains.sum())


def joint_gains(config: PhyConfig, problems: Sequence[PrecodingProblem]) -> Array:
    """The same for precoding from several antennas, over each problem's noise: the eigenvalues of H Hᴴ / users."""
    gains = []
    # A slot may have had fewer users.
    for users, alike in groupby(problems, lambda problem: problem.channel.users):
        own = list(alike)
        spans = np.array([(each.starts[0], each.starts[-1]) for each in own]) / config.waveform.n
        times = spans[:, :1] + (spans[:, 1:] - spans[:, :1]) * (_TIMES if len(problems) == 1 else _TIMES[:1])
        responses = _responses(config, [list(chain.from_iterable(each.channel.links())) for each in own], times)
        values = _eigenvalues(responses.reshape(len(own), users, -1, *responses.shape[2:]).transpose(0, 3, 4, 1, 2))
        noise = users * np.array([each.noise for each in own]) + 1e-300
        values = (np.maximum(values, 0) / noise[:, None, None, None] + 1e-30).reshape(times.size, -1)
        gains.append(values.take(np.arange(config.users * responses.shape[-1]), axis=1, mode="wrap"))
    return np.concatenate(gains)


def _responses(config: PhyConfig, slots: Sequence[Sequence[TapChannel]], times: Array | None) -> Array:
    """(slots, channels, times, frequencies), at the `times` (slots, times) or else at 0."""
    size = max(min(config.waveform.n, _MAX_FREQUENCIES), config.taps, config.waveform.prefix + 1)
    taps = np.zeros((len(slots), len(slots[0]), 1 if times is None else times.shape[1], size), complex)
    for slot, channels in enumerate(slots):
        for index, channel in enumerate(channels):
            own = np.add.reduce(channel.taps) if times is None else channel.at(times[slot])
            taps[slot, index, :, : own.shape[-1]] = own[..., :size]
    return np.fft.fft(taps)


def _eigenvalues(matrices: Array) -> Array:
    """Those of H Hᴴ, (..., users), for H (..., users, antennas). LAPACK is slow for one or two users."""
    if matrices.shape[-2] > 2:
        return np.linalg.eigvalsh(matrices @ matrices.conj().swapaxes(-1, -2))
    diagonal = power(matrices).sum(axis=-1)
    if matrices.shape[-2] == 1:
        return diagonal
    first, second = diagonal[..., 0], diagonal[..., 1]
    coupling = power((matrices[..., 0, :] * matrices[..., 1, :].conj()).sum(axis=-1))
    middle, half_gap = (first + second) / 2, np.sqrt((first - second) ** 2 / 4 + coupling)
    return np.stack([middle - half_gap, middle + half_gap], axis=-1)


def expected_ber(config: PhyConfig, gains: Array, noise: Array, precoded: bool) -> Array:
    """One BER for each of the `noise` powers, which are on the scale of `gains`."""
    noise = noise[:, None, None]
    ridge = noise if config.traits.regularised or not precoded else 1e-6 * noise
    # Nothing is known of a plug-in's waveform, so it has to be only as good as OFDM.
    if config.waveform_kind != "otfs" and abs(2 * config.waveform.n * config.waveform.c1) < 0.5:
        # A precoder shares one power among the subcarriers, and an equaliser changes no subcarrier's SNR.
        shares = gains / (gains + ridge) ** 2
        sinr = gains / noise * (shares / shares.mean(axis=-1, keepdims=True) if precoded else 1)
    else:
        error = (noise / (gains + ridge)).sum(axis=-1, keepdims=True) / gains.shape[-1]
        sinr = 1 / error - (ridge is noise)
    return _ber_in_noise(config, np.maximum(sinr, 0)).sum(axis=(1, 2)) / sinr[0].size


def _ber_in_noise(config: PhyConfig, sinr: Array) -> Array:
    """With Gray labels. For 8PSK and 16PSK it is the sum of Lu et al. (1999), which is too high near a BER of 1/2."""
    root, constellation = np.sqrt(sinr), config.constellation
    if config.qam:
        weights = _QAM_WEIGHTS[constellation.order]
        return erfc(config.margin * root[..., None] * np.arange(1, 2 * len(weights), 2)) @ weights
    angles = np.pi * np.arange(1, max(constellation.order // 2, 2), 2) / constellation.order
    return np.minimum(erfc(root[..., None] * np.sin(angles)).sum(axis=-1) / max(constellation.bits_per_symbol, 2), 0.5)
