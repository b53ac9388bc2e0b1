"""How the base station applies a calibration: the ratio C(f) of the downlink's response to the uplink's."""

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.band import ROLL_OFF, root_spectrum

GRID = np.linspace(-(1 + ROLL_OFF) / 2, (1 + ROLL_OFF) / 2, 109)
"""The frequencies of C, in cycles per AFDM sample."""
_BASIS, _WEIGHTS = np.exp(-2j * np.pi * np.outer(GRID, np.arange(-4, 5))), root_spectrum(GRID)


class Correction:
    """Makes the downlink match the precoder's model of it, given C on GRID, as (GRID,) or (users, antennas, GRID).

    For each antenna, C = Q · P. Q is real and periodic, so it is a short filter on the taps: the precoder then knows
    where the downlink is weak. P is what is left, mostly phase. The transmit pulse undoes it at almost no cost in
    power. A pulse serves all users, so what sets one UE's C apart from the others' goes into its filters too.
    """

    def __init__(self, ratio: Array) -> None:
        ratios = ratio.reshape(*(1,) * (3 - ratio.ndim), *ratio.shape)
        self._shared = ratios.mean(axis=0)
        self._gains = [_gain_taps(each) for each in self._shared]
        own = [_user_taps((each / self._shared).mean(axis=0)) for each in ratios]
        self._filters = [[np.convolve(user, gain).astype(complex) for gain in self._gains] for user in own]

    def pulse(self, antenna: int, frequency: Array) -> Array:
        """The extra response of the transmit pulse, 1/P."""
        taps = self._gains[antenna]
        gain = np.exp(-2j * np.pi * np.outer(frequency, np.arange(len(taps)) - len(taps) // 2)) @ taps
        return gain / np.interp(frequency, GRID, self._shared[antenna])

    def response(self, user: int, antenna: int) -> Array:
        """The filter that turns the uplink's taps into the downlink's. Its middle tap has no delay."""
        return self._filters[user][antenna]

    def apply(self, channel: TapChannel, user: int = 0, antenna: int = 0) -> TapChannel:
        """The downlink's taps, from the uplink's. `first` may come out negative."""
        if len(taps := self.response(user, antenna)) == 1:
            return channel
        filtered = np.array([np.convolve(line, taps) for line in channel.taps])
        return TapChannel(channel.doppler, filtered, channel.first - len(taps) // 2)


def _gain_taps(ratio: Array) -> Array:
    # Relative error, so that the fit stays positive where the downlink is weak.
    taps = np.linalg.lstsq(_BASIS * (_WEIGHTS / np.abs(ratio))[:, None], _WEIGHTS, rcond=None)[0]
    # A small ripple costs less in the pulse than it would in a wider window.
    return _unless_flat(taps, 5e-3)


def _user_taps(ratio: Array) -> Array:
    return _unless_flat(np.linalg.lstsq(_BASIS * _WEIGHTS[:, None], ratio * _WEIGHTS, rcond=None)[0], 2e-4)


def _unless_flat(taps: Array, ripple: float) -> Array:
    return taps if energy(taps) > (1 + ripple) * abs(taps[len(taps) // 2]) ** 2 else np.ones(1)
