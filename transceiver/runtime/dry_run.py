"""The BS's step on made-up uplinks. It compiles the kernels before a frame needs them, and times this host."""

import time
from dataclasses import replace

import numpy as np

from transceiver.dsp.frontend.pulse import Shaper
from transceiver.link.base_station import BaseStation
from transceiver.link.payload import SeededBits
from transceiver.link.policy import Scheme, make_scheme
from transceiver.link.sender import Sender
from transceiver.metrics.records import FrameRecord, Reception
from transceiver.phy.bursts import Precoded, uplink_samples
from transceiver.phy.config import PhyConfig
from transceiver.phy.schedule import Slot

# Above this many subcarriers a general solver takes seconds for one burst, and it has nothing to compile.
_MOST_DENSE_TO_WARM = 256


class DryRun(Sender):
    """Stands for the radio. Each uplink comes through up to three random taps, at about 20 dB."""

    advance = 0

    def __init__(self, config: PhyConfig, scheme: Scheme | None = None) -> None:
        self._config, self._scheme = config, scheme or make_scheme(config)
        self._bits, self._shaper = SeededBits(0), Shaper(config.oversampling)

    def step(self, frame: int = 0) -> FrameRecord:
        """Run a frame, whose number seeds its channel."""
        record, downlink = FrameRecord(frame, self._scheme.schedule), self._config.downlink
        BaseStation(self, self).step(record, self._scheme, {downlink: self._bits.bits(frame, downlink)})
        return record

    def receive(self, frame: int, slot: Slot) -> Reception:
        config, rng = self._config, np.random.default_rng(frame)
        sent = uplink_samples(config, self._bits.bits(frame, slot))
        delays = range(config.taps // 2, min(config.taps // 2 + 3, config.taps))
        signal = sum(complex(*rng.normal(size=2)) * np.roll(sent, delay) for delay in delays)
        noise = 0.17 * rng.normal(size=(len(sent), 2)).view(complex)[:, 0]
        return Reception(
            (signal + noise).astype(np.complex64).reshape(slot.symbols, -1), arrived_at=time.perf_counter()
        )

    def send(self, frame: int, slot: Slot, burst: Precoded, strongest: int) -> bool:
        self._shaper.shape(burst.samples, 0, self._config.centre)
        return True


def warm_up(config: PhyConfig) -> None:
    """Compile the BS's signal path, and let a plug-in fail before anything is on the air."""
    scheme = make_scheme(config)
    if config.algorithms.solver != "fast" and config.waveform.n > _MOST_DENSE_TO_WARM:
        scheme = replace(scheme, schedule=config.schedule.with_slots(config.uplink))
    DryRun(config, scheme).step()
