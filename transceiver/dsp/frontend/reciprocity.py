"""How the base station applies a calibration: the ratio C(f) of the downlink's response to the uplink's."""

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.band import ROLL_OFF, root_spectrum

GRID = np.linspace(-(1 + ROLL_OFF) / 2, (1 + ROLL_OFF) / 2, 109)
"""The frequencies of C, in cycles per AFDM sample."""
_GAIN_TAPS = np.arange(-4, 5)


class Correction:
    """Makes the downlink match the precoder's model of it, given C on GRID.

    C = Q · P. Q is real and periodic, so it is a short filter on the taps: the precoder then knows where the
    downlink is weak. P is what is left, mostly phase. The transmit pulse undoes it at almost no cost in power.
    """

    def __init__(self, ratio: Array) -> None:
        self._ratio = ratio
        weights = root_spectrum(GRID)
        basis = np.exp(-2j * np.pi * np.outer(GRID, _GAIN_TAPS))
        # Relative error, so that the fit stays positive where the downlink is weak.
        taps = np.linalg.lstsq(basis * (weights / np.abs(ratio))[:, None], weights, rcond=None)[0]
        # A small ripple costs less in the pulse than it would in a wider window.
        self._taps = taps if energy(taps) > 1.005 * abs(taps[len(taps) // 2]) ** 2 else np.ones(1)

    def pulse(self, frequency: Array) -> Array:
        """The extra response of the transmit pulse, 1/P."""
        delays = np.arange(len(self._taps)) - len(self._taps) // 2
        gain = np.exp(-2j * np.pi * np.outer(frequency, delays)) @ self._taps
        return gain / np.interp(frequency, GRID, self._ratio)

    def apply(self, channel: TapChannel) -> TapChannel:
        """The downlink's taps, from the uplink's. `first` may come out negative."""
        if len(self._taps) == 1:
            return channel
        taps = np.array([np.convolve(line, self._taps) for line in channel.taps])
        return TapChannel(channel.doppler, taps, channel.first - len(self._taps) // 2)
