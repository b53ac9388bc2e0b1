"""Made-up samples, on which each end runs its signal path once so that no frame waits for a compiler."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.clipping import at_full_scale
from transceiver.dsp.frontend.pulse import Baseband, Shaper
from transceiver.dsp.sync.beacon import Beacon
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.phy.config import Plan


def warm_radio_path(plan: Plan) -> None:
    """Compile what both ends use."""
    beacon = Beacon(plan.segment, 1)
    first, burst = Shaper(plan.oversampling).shape(beacon.samples(0), 0, plan.centre)
    baseband = Baseband(burst, first, plan.oversampling, plan.centre)
    beacon.measure(baseband, 0, 0)
    sync = DownlinkSync(plan.waveform, np.arange(2), np.arange(1), 1, 0.1)
    sync.receive(baseband, 0, np.ones((2, plan.waveform.n), complex))
    at_full_scale(burst)


def made_up_uplink(plan: Plan, seed: int = 0) -> Array:
    """An uplink through up to three random taps, at about 20 dB: (symbols, prefix + n)."""
    rng, sent = np.random.default_rng(seed), plan.uplink_samples(seed)
    delays = range(plan.taps // 2, min(plan.taps // 2 + 3, plan.taps))
    heard = sum(complex(*rng.normal(size=2)) * np.roll(sent, delay) for delay in delays)
    noise = 0.17 * rng.normal(size=(len(sent), 2)).view(complex)[:, 0]
    return (heard + noise).astype(np.complex64).reshape(-1, plan.waveform.length)
