"""Work that the processes of a loopback can do ahead of their turn, so that a first run compiles on every core."""

import numpy as np

from transceiver.dsp.channel import TapChannel
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.emulator import air
from transceiver.link.payload import SeededBits
from transceiver.link.user_equipment import compile_radio_path
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee, DownlinkTransmitter
from transceiver.phy.uplink_receiver import ChannelState
from transceiver.runtime.realtime import warm_up
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.plugin_files import is_plugin

_NOISE = 0.01


def rehearse(role: str, settings: Settings) -> None:
    """Compile or load the kernels of the `emulator`, the `bs` or a `ue`."""
    if role == "emulator":
        air.warm_up()
    elif role == "bs":
        warm_up(phy_config(settings))
    else:
        compile_radio_path(phy_config(settings))


def compile_precoder(config: PhyConfig) -> None:
    """Precode one slot for a flat channel. The BS has the most to compile, and gets to its precoder last."""
    if config.link.solver != "fast" or is_plugin(config.link.precoder):
        return
    transmitter, flat = DownlinkTransmitter(config, in_parts=True), TapChannel(np.zeros(1), np.ones((1, 1), complex))
    states = [ChannelState(Prediction(flat, 1.0, 0.0, 0.0, "paths"), _NOISE)] * config.antennas
    values = transmitter.map(0, 0, SeededBits(0).bits(0, config.per_user[0].schedule.pooled("downlink")))
    transmitter.precode([Addressee(0, states, values[0], 0.0, _NOISE)])
