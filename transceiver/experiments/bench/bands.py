"""How wide a band one core sustains for the BS, on a channel whose multipath that band resolves."""

from msgspec import Struct

from transceiver.experiments.bench.paths import TimedLink, time_frames
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings

SUBCARRIERS, OVERSAMPLINGS = (256, 384, 512, 768, 1024), (2, 4)
LEAD_S = 10e-3
# The rest of the core, and of the lead, is for the radio's driver.
_MOST = 0.7
# LTE's normal prefix, 4.7 µs.
_PREFIX_SHARE = 9 / 128
_SETTLING_FRAMES = 20
# Filters that are the same in both directions need no calibration.
_SCENARIO = {
    "channel.profile": "eva",
    "channel.speed": "1km/h",
    "channel.frontend": "usrp",
    "frontend.filter_mismatch": False,
    "link.lead": LEAD_S,
}


class BandTiming(Struct, frozen=True):
    """One band, of so many `subcarriers` at 15 kHz.

    Attributes:
        load: the BS's mean time over the frame's.
        turnaround: the longest, over the lead.
    """

    subcarriers: int
    oversampling: int
    band_hz: float
    load: float
    turnaround: float
    sustained: bool


def time_bands(seed: int, frames: int) -> list[BandTiming]:
    """At each oversampling, ever wider bands up to the first that is not sustained."""
    timings = []
    for oversampling in OVERSAMPLINGS:
        for n in SUBCARRIERS:
            timings.append(_time_band(n, oversampling, seed, frames))
            if not timings[-1].sustained:
                break
    return timings


def _time_band(n: int, oversampling: int, seed: int, frames: int) -> BandTiming:
    shape = {"waveform.subcarriers": n, "waveform.prefix": round(_PREFIX_SHARE * n), "radio.oversampling": oversampling}
    timed = TimedLink(changed(Settings(), {**_SCENARIO, **shape, "run.seed": seed}), frames, settling=_SETTLING_FRAMES)
    time_frames(frames, timed)
    config = timed.link.config
    load = timed.watches["bs"].times().mean / (1e6 * config.airtime_s)
    turnaround = max(timed.watches["turnaround"].seconds, default=LEAD_S) / LEAD_S
    return BandTiming(n, oversampling, config.rate_hz, load, turnaround, max(load, turnaround) <= _MOST)
