"""The MMSE receiver: the uplink's equaliser, and the downlink's conventional baseline."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.banded import RegularisedInverse
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.sequences import random_qpsk
from transceiver.dsp.waveform.afdm import Waveform, apply_channel


class MmseEqualiser:
    """The MMSE equaliser. With `unbiased`, its gain is divided out of each symbol, as QAM's decisions need."""

    def __init__(self, waveform: Waveform, unbiased: bool) -> None:
        self._waveform, self._unbiased = waveform, unbiased
        self._inverse = RegularisedInverse(waveform)

    def equalise(self, channel: TapChannel, values: Array, noise_var: float, starts: Array) -> Array:
        """Demodulated `values` (k, n), sent at `starts` (k,) in samples, with the channel undone."""
        equalised = self._inverse.apply(channel, values, noise_var, starts)
        if not self._unbiased:
            return equalised
        # The gain is the mean diagonal of W H. One constant-modulus probe gives it without forming either.
        probe = np.broadcast_to(random_qpsk("probe", self._waveform.n), values.shape)
        received = apply_channel(self._waveform, channel, probe, starts)
        response = self._inverse.apply(channel, received, noise_var, starts)
        return equalised / np.maximum((response * probe.conj()).real.mean(axis=1, keepdims=True), 1e-9)
