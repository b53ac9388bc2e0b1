"""Compile a loopback's kernels ahead of its frames, in two halves of about equal work.

The BS's process compiles its receiver with `realtime.warm_up`, and meanwhile its parent compiles the rest.
"""

import numpy as np

from transceiver.dsp.channel import TapChannel
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.emulator import air
from transceiver.link.payload import SeededBits
from transceiver.link.user_equipment import compile_radio_path
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee, DownlinkTransmitter
from transceiver.phy.uplink_receiver import ChannelState
from transceiver.support.plugin_files import is_plugin

_NOISE = 0.01


def compile_all_but_the_bs_receiver(config: PhyConfig) -> None:
    air.warm_up()
    compile_radio_path(config)
    compile_precoder(config)


def compile_precoder(config: PhyConfig) -> None:
    """Precode one slot for a flat channel."""
    if config.link.solver != "fast" or is_plugin(config.link.precoder):
        return
    transmitter, flat = DownlinkTransmitter(config, in_parts=True), TapChannel(np.zeros(1), np.ones((1, 1), complex))
    states = [ChannelState(Prediction(flat, 1.0, 0.0, 0.0, "paths"), _NOISE)] * config.antennas
    values = transmitter.map(0, 0, SeededBits(0).bits(0, config.per_user[0].schedule.pooled("downlink")))
    transmitter.precode([Addressee(0, states, values[0], 0.0, _NOISE)])
