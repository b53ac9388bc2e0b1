"""The MMSE receiver: the uplink's equaliser, and the downlink's conventional baseline."""

from collections.abc import Sequence

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.banded import RegularisedInverse
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.sequences import random_qpsk
from transceiver.dsp.stacked import StackedChannel, as_burst, normalised
from transceiver.dsp.waveform.afdm import Waveform, apply_channels


class MmseEqualiser:
    """One user's symbols from all antennas: (Σ Hₘᴴ Hₘ + ρI)⁻¹ Σ Hₘᴴ yₘ, where ρ is an antenna's noise variance.

    With `unbiased`, its gain is divided out of each symbol, as QAM's decisions need.
    """

    def __init__(self, waveform: Waveform, unbiased: bool) -> None:
        self._waveform, self._unbiased = waveform, unbiased
        self._inverse = RegularisedInverse(waveform, by_columns=True)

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
        equalised = self._inverse.apply(channel, values, ridge, starts)[0]
        if not self._unbiased:
            equalised *= 1 / scale
            return equalised
        # The gain is the mean diagonal of W H. One constant-modulus probe gives it without forming either.
        probe = np.broadcast_to(random_qpsk("probe", self._waveform.n), (1, *equalised.shape))
        column, antennas = channel.links(), len(values)
        bursts = len(column) // antennas
        parts = zip(range(0, len(column), antennas), np.split(probe, bursts, 1), np.split(starts, bursts), strict=True)
        received = np.hstack([apply_channels(self._waveform, column[at : at + antennas], *own) for at, *own in parts])
        response = self._inverse.apply(channel, received, ridge, starts)
        return equalised / (scale * np.maximum((response * probe.conj())[0].real.mean(axis=1, keepdims=True), 1e-9))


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
