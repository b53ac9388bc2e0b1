"""The detectors of the uplink, and of the downlink's conventional baseline."""

from collections.abc import Iterator, Sequence

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.banded import RegularisedInverse
from transceiver.dsp.channel import TapChannel, mean_over_symbol
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.sequences import random_qpsk
from transceiver.dsp.stacked import StackedChannel, as_burst, normalised
from transceiver.dsp.waveform.afdm import Waveform, apply_channels, values_of_body


class Detector:
    """Estimates one user's points from all antennas. With `unbiased` they have their own size, as QAM needs."""

    def __init__(self, waveform: Waveform, unbiased: bool) -> None:
        self._waveform, self._unbiased = waveform, unbiased

    def equalise(self, channels: Sequence[TapChannel], values: Array, noise_var: float, starts: Array) -> Array:
        """The symbols (k, n) behind the demodulated `values` (antennas, k, n), sent at `starts` (k,) in samples."""
        values, starts = as_burst(self._waveform, values, len(channels), starts)
        channel, ridge, scale = normalised(self._waveform, [[channel] for channel in channels], noise_var)
        return self.equalise_stacked(channel, scale, values, ridge, starts)

    def equalise_stacked(
        self, channel: StackedChannel, scale: float, values: Array, ridge: float, starts: Array
    ) -> Array:
        """The same for a `channel` whose amplitude `scale` has been divided out. It checks no shapes.

        In the uplink it is the antennas that receive, so each is a block of rows.
        """
        bursts = _bursts(channel, values / scale, starts)
        return np.concatenate([self._detect(links, own, ridge, times) for links, own, times in bursts])

    def _detect(self, channels: Sequence[TapChannel], values: Array, noise_var: float, starts: Array) -> Array:
        """One burst, whose channel has about unit power."""
        raise NotImplementedError


class MmseEqualiser(Detector):
    """(Σ Hₘᴴ Hₘ + ρI)⁻¹ Σ Hₘᴴ yₘ, where ρ is an antenna's noise variance."""

    def __init__(self, waveform: Waveform, unbiased: bool) -> None:
        super().__init__(waveform, unbiased)
        self._inverse = RegularisedInverse(waveform, by_columns=True)

    def equalise_stacked(
        self, channel: StackedChannel, scale: float, values: Array, ridge: float, starts: Array
    ) -> Array:
        equalised = self._inverse.apply(channel, values, ridge, starts, 1 / scale)[0]
        if not self._unbiased:
            return equalised
        # The gain is the mean diagonal of W H. One constant-modulus probe gives it without forming either.
        probe = np.broadcast_to(random_qpsk("probe", self._waveform.n), (1, *equalised.shape))
        parts = _bursts(channel, probe, starts)
        received = np.hstack(
            [apply_channels(self._waveform, [[each] for each in links], *own) for links, *own in parts]
        )
        response = self._inverse.apply(channel, received, ridge, starts)
        return equalised / np.maximum((response * probe.conj())[0].real.mean(axis=1, keepdims=True), 1e-9)


class OneTapEqualiser(Detector):
    """MMSE at each frequency alone, for the channel's mean over the symbol. This is OFDM's usual receiver.

    What moves within a symbol is left as interference. Another waveform is equalised so before its own transform.
    """

    def _detect(self, channels: Sequence[TapChannel], values: Array, noise_var: float, starts: Array) -> Array:
        waveform, n = self._waveform, self._waveform.n
        means = (each._replace(taps=each.taps * mean_over_symbol(each.doppler, n)[:, None]) for each in channels)
        responses = np.fft.fft([each.window(0, each.last + 1).at(starts / n) for each in means], n)
        spectra, gains = np.fft.fft(waveform.modulate(values)[..., waveform.prefix :]), power(responses).sum(axis=0)
        weights = 1 / (gains + noise_var + 1e-12)
        equalised = values_of_body(waveform, np.fft.ifft((responses.conj() * spectra).sum(axis=0) * weights))
        if not self._unbiased:
            return equalised
        shares, is_ofdm = gains * weights, waveform.spreading is None and waveform.c1 == 0
        return equalised / np.maximum(shares if is_ofdm else shares.mean(axis=1, keepdims=True), 1e-9)


def _bursts(channel: StackedChannel, values: Array, starts: Array) -> Iterator[tuple[list[TapChannel], Array, Array]]:
    """Each burst's channel at every antenna, with its share of the `values` (any, k, n) and of the `starts`."""
    links, antennas = [link for (link,) in channel.links()], channel.users
    count = len(links) // antennas
    channels = (links[at : at + antennas] for at in range(0, len(links), antennas))
    return zip(channels, np.split(values, count, 1), np.split(starts, count), strict=True)


@inner_kernel
def error_power(values: Array, points: Array) -> float:
    """The error vector's power over the signal's, if each row of `values` is its `points` times a real gain.

    The points have unit power. It is the mean over the rows.
    """
    error = 0.0
    for row in range(len(values)):
        total = matched = 0.0
        for i in range(values.shape[1]):
            total += values[row, i].real ** 2 + values[row, i].imag ** 2
            matched += values[row, i].real * points[row, i].real + values[row, i].imag * points[row, i].imag
        error += max(total / (matched**2 / values.shape[1] + 1e-30) - 1, 0.0)
    return error / len(values)
