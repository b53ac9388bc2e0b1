"""When a prediction is so poor that the UE does better with no precoding."""

from collections.abc import Sequence

import numpy as np

from transceiver.dsp.arrays import Array, mean, power
from transceiver.phy.config import PhyConfig
from transceiver.phy.uplink_receiver import ChannelState

POOR_PREDICTION = 0.05
"""A prediction whose error is under this share of the channel's power, or under the noise, is always used."""
_FREQUENCIES = 32
# Plain symbols must promise under this many times the precoded ones' mean squared error. With cycles the prediction's
# error is a measured one. A fit to one uplink takes its own spectrum for the true one, and expects about half of what
# it gets. These gave the fewest errors on EPA, EVA and ETU.
_MARGIN_IN_CYCLES, _MARGIN_IN_LONG_FRAME = 0.8, 1.4
_PROBES = np.linspace(0, 1, 5)


def is_better_left_plain(config: PhyConfig, states: Sequence[ChannelState], gap: float, noise: float) -> bool:
    """Whether plain symbols from the first antenna would give the UE a higher SINR than precoding from all."""
    state, n, error = states[0], config.waveform.n, mean([each.prediction.error for each in states])
    prediction = state.prediction
    if not (config.link.predict and prediction.power and error > max(POOR_PREDICTION * prediction.power, noise)):
        return False
    taps, *others = (each.prediction.channel.at((gap + config.downlink.length * _PROBES) / n) for each in states)
    if config.cycle and _is_a_fast_ray(taps, prediction.power):
        # Plain symbols would pass its Doppler on to the UE, whose carrier would follow it and upset the tracker.
        return False
    gains = np.sum([power(np.fft.fft(each, max(_FREQUENCIES, config.taps))) for each in (taps, *others)], axis=0)
    disturbance = noise + error
    precoded = (disturbance / (gains + disturbance)).mean()
    # The part that is not predicted lies on the taps as the whole did while the pilots were there.
    latest, profiles = state.latest or prediction.channel, np.zeros((len(taps), config.taps))
    usual = latest.profile(config.uplink.length / n * _PROBES)
    profiles[:, prediction.channel.first : prediction.channel.last + 1] = power(taps)
    profiles[:, latest.first : latest.last + 1] += prediction.error * usual / (usual.sum() + 1e-300)
    plain = (1 - profiles.max(axis=1) / (profiles.sum(axis=1) + noise)).mean()
    return bool(plain < (_MARGIN_IN_CYCLES if config.cycle else _MARGIN_IN_LONG_FRAME) * precoded)


def _is_a_fast_ray(taps: Array, channel_power: float) -> bool:
    """Whether the predicted `taps` (times, width) keep a third of the power, and turn by a tenth of a cycle or more."""
    turn = np.vdot(taps[:-1], taps[1:]) / (len(taps) - 1)
    return bool(abs(turn) > channel_power / 3 and abs(np.angle(turn)) * (len(taps) - 1) > 0.2 * np.pi)
