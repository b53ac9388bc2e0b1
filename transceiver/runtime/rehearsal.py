"""Compile a loopback's kernels ahead of its frames, in two halves of about equal work.

The BS's process runs `realtime.warm_up`, which begins with the tracker and the estimator. Meanwhile its parent compiles
the rest. Which half a kernel is in matters only for speed: the process that gets to it first compiles it.
"""

import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from transceiver.dsp.channel import TapChannel
from transceiver.dsp.equaliser import MmseEqualiser
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.emulator import air
from transceiver.link.payload import SeededBits
from transceiver.link.uplink_timing import UplinkTiming
from transceiver.link.user_equipment import compile_radio_path
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee, DownlinkTransmitter
from transceiver.phy.uplink_receiver import ChannelState
from transceiver.support import disk_cache
from transceiver.support.plugin_files import is_plugin

_FLAT, _NOISE = TapChannel(np.zeros(1), np.ones((1, 1), complex)), 0.01


def rehearse_if_new(config: PhyConfig, start_first_half: Callable[[], None]) -> bool:
    """Return whether this is the first run of this source with this kind of frame. A later one would only lose time."""
    is_new = False

    def rehearse() -> bytes:
        nonlocal is_new
        is_new = True
        start_first_half()
        compile_second_half(config)
        return b"done"

    changes = sorted(path.stat().st_mtime_ns for path in Path(__file__).parents[1].rglob("*.py"))
    disk_cache.cached(f"rehearsal-{zlib.crc32(repr((changes, bool(config.cycle))).encode()):08x}", rehearse)
    return is_new


def compile_second_half(config: PhyConfig) -> None:
    air.warm_up()
    compile_radio_path(config)
    _compile_precoder(config)
    equaliser = MmseEqualiser(config.waveform, unbiased=False)
    equaliser.equalise([_FLAT], np.ones((1, 1, config.waveform.n), complex), _NOISE, np.zeros(1))
    UplinkTiming(config.per_user[0], lambda _: None)


def _compile_precoder(config: PhyConfig) -> None:
    """Precode one slot for a flat channel."""
    if config.link.solver != "fast" or is_plugin(config.link.precoder):
        return
    transmitter = DownlinkTransmitter(config, in_parts=True)
    states = [ChannelState(Prediction(_FLAT, 1.0, 0.0, 0.0, "paths"), _NOISE)] * config.antennas
    values = transmitter.map(0, 0, SeededBits(0).bits(0, config.per_user[0].schedule.pooled("downlink")))
    transmitter.precode([Addressee(0, states, values[0], 0.0, _NOISE)])
