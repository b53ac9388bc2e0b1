"""Readies the BS for its deadlines on made-up uplinks: compiles its kernels, and times this host."""

import time

import numpy as np

from transceiver.dsp.frontend.shaper import Shaper
from transceiver.link.base_station import BaseStation
from transceiver.link.fast_cycles import fast_cycles
from transceiver.link.payload import SeededBits
from transceiver.link.policy import Scheme, make_scheme
from transceiver.link.sender import Sender
from transceiver.link.uplink_timing import UplinkTiming
from transceiver.metrics.records import FrameRecord, Reception
from transceiver.phy.bursts import Precoded, uplink_samples
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import make_precoder
from transceiver.phy.parameters import precoder_traits
from transceiver.phy.schedule import Slot
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import LinkError

# Above this many subcarriers a general solver takes seconds for one burst, and it has nothing to compile.
_MAX_DENSE_TO_WARM = 256
_TRIALS = 12
# The rest of the lead is for the radio, the filters and the scheduler.
_SHARE = 0.75


class DryRun(Sender):
    """Stands for the radio. Each uplink comes through up to three random taps, at about 20 dB."""

    advance = 0

    def __init__(self, config: PhyConfig, scheme: Scheme | None = None) -> None:
        self._config, self._scheme = config, scheme or make_scheme(config)
        self._bits, self._shaper = SeededBits(0), Shaper(config.oversampling)

    def step(self, frame: int = 0) -> FrameRecord:
        """Run a frame, whose number seeds its channel. Returns the first user's record."""
        config = self._config
        records = [FrameRecord(frame, user.schedule) for user in self._scheme.users]
        bits = [self._bits.bits(frame, own.schedule.pooled("downlink")) for own in config.per_user]
        BaseStation(config, [self] * config.users, self).step(records, self._scheme, bits)
        return records[0]

    def compile(self) -> None:
        """Run every stage. With cycles the tracker has to learn from one frame before the next is precoded."""
        for frame in range(1 + bool(self._config.cycle)):
            self.step(frame)

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        config, rng = self._config.per_user[slot.user], np.random.default_rng([frame, slot.user])
        sent = uplink_samples(config, self._bits.bits(frame, slot))[0]
        copies = [np.roll(sent, delay) for delay in range(config.taps // 2, min(config.taps // 2 + 3, config.taps))]
        signal = rng.normal(size=(config.antennas, 2 * len(copies))).view(complex) @ copies
        noise = 0.17 * rng.normal(size=(config.antennas, 2 * len(sent))).view(complex)
        symbols = (signal + noise).astype(np.complex64).reshape(config.antennas, slot.symbols, -1)
        if not config.cycle:
            return Reception(symbols, arrived_at=time.perf_counter())
        start, gap = frame * config.schedule.length + slot.start, config.downlink.start - slot.start
        return Reception(symbols, start, gap, arrived_at=time.perf_counter())

    def send(self, frame: int, slot: Slot, burst: Precoded, delay: int) -> bool:
        for samples in burst.samples:
            self._shaper.shape(samples, 0, self._config.centre)
        return True


def warm_up(config: PhyConfig) -> None:
    """Compile the BS's signal path, and let a plug-in fail before anything is on the air."""
    scheme = make_scheme(config)
    if config.link.solver != "fast" and config.waveform.n > _MAX_DENSE_TO_WARM:
        scheme = scheme.with_slots(lambda own: own.of_kind("uplink")[:1])
    DryRun(config, scheme).compile()
    if config.cycle:
        fast_cycles(config, [UplinkTiming(own, lambda _: None) for own in config.per_user], scheme)


def fitted_to_lead(settings: Settings) -> tuple[Settings, list[str]]:
    """On a real clock with OSQP, shorten the downlink to what fits. Also returns a note that says so."""
    link, on_the_clock = settings.link, settings.run.realtime or is_hardware(settings.radio.device)
    if (
        settings.frame.cycle
        or link.lead is None
        or not on_the_clock
        or link.solver != "osqp"
        or not precoder_traits(link.precoder).symbol_level
    ):
        return settings, []
    config = phy_config(changed(settings, {"frame.downlink_symbols": 1}))
    dry_run, precoder, whole, solving = DryRun(config), make_precoder(config), [], []
    for trial in range(_TRIALS):
        downlink = dry_run.step(trial).downlink
        whole.append(downlink.turnaround_s or 0.0)
        if precoder and (problem := downlink.signals.problem):
            channel, symbols, ridge, starts, *_ = problem.only(config.downlink.data_rows)
            began = time.perf_counter()
            precoder.precode(channel.links(), symbols, ridge, starts=starts)
            solving.append(time.perf_counter() - began)
    first, each = float(np.median(whole)), float(np.percentile(solving, 75))
    if first > link.lead:
        raise LinkError(
            "late bursts",
            f"with OSQP one downlink symbol takes {1e3 * first:.1f} ms here, and the lead is {1e3 * link.lead:g} ms. "
            "Lengthen --lead, or use --solver fast.",
        )
    asked = settings.frame.downlink_symbols
    fit = min(1 + max(int((_SHARE * link.lead - first) / each), 0), asked)
    note = f"OSQP takes {1e3 * each:.2f} ms a symbol here, so {fit} of {asked} downlink symbols fit in the lead."
    return changed(settings, {"frame.downlink_symbols": fit}), [note]
