"""Compile a loopback's kernels ahead of its frames, in two processes that finish together.

The BS's process begins with its trackers. Its parent works through the other stages from the front, and
the BS then joins in from the back. A kernel that is in no stage is only compiled later, when the run first needs it.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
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
from transceiver.phy.uplink_receiver import ChannelState, slot_estimator
from transceiver.runtime.realtime import warm_up
from transceiver.support import disk_cache
from transceiver.support.errors import InputError, LinkError
from transceiver.support.plugin_files import is_plugin

_FLAT, _NOISE = TapChannel(np.zeros(1), np.ones((1, 1), complex)), 0.01


def rehearse_if_new(config: PhyConfig, start_bs: Callable[[], None]) -> bool:
    """Return whether this is the first run of this source with this kind of frame. A later one would only lose time."""
    is_new = False

    def rehearse() -> bytes:
        nonlocal is_new
        is_new = True
        start_bs()
        for stage in _STAGES:
            stage(config)
        return b"done"

    changes = sorted(path.stat().st_mtime_ns for path in Path(__file__).parents[1].rglob("*.py"))
    disk_cache.cached(f"rehearsal-{zlib.crc32(repr((changes, bool(config.cycle))).encode()):08x}", rehearse)
    return is_new


def rehearse_as_bs(config: PhyConfig) -> None:
    # The run itself will meet the same fault of a plug-in, and report it.
    with suppress(LinkError, InputError):
        warm_up(config)
    for stage in reversed(_STAGES):
        stage(config)


def _compile_precoder(config: PhyConfig) -> None:
    """Precode one slot for a flat channel."""
    if config.link.solver != "fast" or is_plugin(config.link.precoder):
        return
    transmitter = DownlinkTransmitter(config, in_parts=True)
    states = [ChannelState(Prediction(_FLAT, 1.0, 0.0, 0.0, "paths"), _NOISE)] * config.antennas
    values = transmitter.map(0, 0, SeededBits(0).bits(0, config.per_user[0].schedule.pooled("downlink")))
    transmitter.precode([Addressee(0, states, values[0], 0.0, _NOISE)])


def _compile_estimator(config: PhyConfig) -> None:
    if not is_plugin(config.link.estimator):
        pilots = np.tile(config.pilot_samples.astype(np.complex64), (config.uplink.symbols, 1))
        slot_estimator(config, config.uplink).snapshots(pilots)


def _compile_equaliser(config: PhyConfig) -> None:
    values = np.ones((1, 1, config.waveform.n), complex)
    MmseEqualiser(config.waveform, unbiased=False).equalise([_FLAT], values, _NOISE, np.zeros(1))


# Those that the BS would otherwise wait for come first.
_STAGES: tuple[Callable[[PhyConfig], object], ...] = (
    _compile_estimator,
    _compile_precoder,
    _compile_equaliser,
    compile_radio_path,
    lambda _: air.warm_up(),
    lambda config: UplinkTiming(config.per_user[0], lambda _: None),
)
