"""The BER that a scheme should give on a channel that it knows, in white noise.

With g(f) the channel's power gain at each frequency and σ² the noise, a chirp meets the whole band. Its SINR is

    1 / mean(σ² / (g + σ²)) − 1  with MMSE at either end,        1 / mean(σ² / g)  with zero forcing.

An OFDM subcarrier meets one frequency. SLP is taken as its linear counterpart, which it beats by a little.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import erfc

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.channel import TapChannel
from transceiver.phy.bursts import PrecodingProblem
from transceiver.phy.config import PhyConfig

_MAX_FREQUENCIES = 128
# Where in a lone slot the channel is looked at. Of several slots, it is at the start of each.
_TIMES = np.linspace(0, 1, 3)


def power_gains(config: PhyConfig, slots: Sequence[Sequence[TapChannel]], duration: int) -> Array:
    """The gains (times, frequencies) of slots that last `duration` samples each, summed over their antennas.

    They are scaled so that one antenna's have a mean of 1.
    """
    times = duration / config.waveform.n * (_TIMES if len(slots) == 1 else _TIMES[:1])
    responses = np.concatenate([[_response(config, each, times) for each in antennas] for antennas in slots], axis=1)
    gains = power(responses).sum(axis=0) + 1e-30
    return gains * (len(responses) * gains.size / gains.sum())


def joint_gains(config: PhyConfig, problems: Sequence[PrecodingProblem]) -> Array:
    """The same for precoding from several antennas, over each problem's noise: the eigenvalues of H Hᴴ / users."""
    gains = []
    for problem in problems:
        first, last = problem.starts[[0, -1]] / config.waveform.n
        times = first + (last - first) * (_TIMES if len(problems) == 1 else _TIMES[:1])
        matrices = np.array(
            [[_response(config, each, times) for each in row] for row in problem.channel.links()]
        ).transpose(2, 3, 0, 1)
        values = np.linalg.eigvalsh(matrices @ matrices.conj().swapaxes(2, 3)).reshape(len(times), -1)
        values = np.maximum(values, 0) / (problem.channel.users * problem.noise + 1e-300) + 1e-30
        # A slot may have had fewer users.
        gains.append(np.resize(values.T, (config.users * matrices.shape[1], len(times))).T)
    return np.concatenate(gains)


def _response(config: PhyConfig, channel: TapChannel, times: Array) -> Array:
    """(times, frequencies)"""
    return np.fft.fft(
        channel.at(times), max(min(config.waveform.n, _MAX_FREQUENCIES), config.taps, config.waveform.prefix + 1)
    )


def expected_ber(config: PhyConfig, gains: Array, noise: Array, precoded: bool) -> Array:
    """One BER for each of the `noise` powers, which are on the scale of `gains`."""
    noise = noise[:, None, None]
    ridge = noise if config.traits.regularised or not precoded else 1e-6 * noise
    if abs(2 * config.waveform.n * config.waveform.c1) < 0.5:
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
        return erfc(config.margin * root[..., None] * np.array([1, 3, 5])) @ np.array([3, 2, -1]) / 8
    angles = np.pi * np.arange(1, max(constellation.order // 2, 2), 2) / constellation.order
    return np.minimum(erfc(root[..., None] * np.sin(angles)).sum(axis=-1) / max(constellation.bits_per_symbol, 2), 0.5)
