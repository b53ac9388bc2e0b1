"""Which calibration a run uses, and the emulator's settings while its radios are calibrated."""

from pathlib import Path

from msgspec.structs import replace

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.emulator.faults import impairments_of
from transceiver.link.calibration_file import SOUNDINGS, Calibration, read_calibration
from transceiver.phy.parameters import USUAL_LEAD_S, FrameSettings, LinkSettings, precoder_traits
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import ExperimentSettings, Settings, is_off

SAFE_LEAD_S = 50e-3
"""Enough for any radio. Nothing moves while it is calibrated, so a long lead does no harm."""


def calibration_of(settings: Settings) -> Calibration | None:
    name = settings.radio.calibration
    return None if name is None or is_off(name) else read_calibration(Path(name))


def correction_of(calibration: Calibration | None, settings: Settings) -> Correction | None:
    return calibration.correction(settings.link.users, settings.radio.antennas) if calibration else None


def needs_calibration(settings: Settings) -> bool:
    """Whether a run on the emulator has to calibrate its radios first."""
    automatic = settings.radio.calibration is None and precoder_traits(settings.link.precoder).precodes
    return automatic and impairments_of(settings).needs_calibration


def in_one_cycle(settings: Settings) -> Settings:
    """Soundings need long bursts. What they measure is the radios', and serves any frame."""
    if not settings.frame.cycle:
        return settings
    config = phy_config(settings)
    lead = max(settings.link.lead or 0, USUAL_LEAD_S, config.shortest_gap / config.rate_hz)
    return replace(settings, frame=FrameSettings(), link=replace(settings.link, lead=lead))


def on_a_still_channel(settings: Settings) -> Settings:
    """Three paths that stand still, or one if the window has no room for three."""
    profile = "paper" if (settings.link.taps or 3) >= 3 else "awgn"
    channel = {"channel.profile": profile, "channel.fractional": False, "channel.speed": 0, "channel.redraw": 0}
    channel |= {"channel.correlation": "low", "channel.user_speed": None}
    return changed(settings, {**channel, "run.frames": SOUNDINGS, "radio.impose_channel": None})


def calibration_bench(settings: Settings) -> Settings:
    """A lab calibrates before its experiment: with another seed, a good SNR, and none of the planned faults.

    What a calibration does not use is reset, so that the points of a sweep can share one.
    """
    if settings.link.lead is None and not impairments_of(settings).timestamps:
        settings = changed(settings, {"link.lead": SAFE_LEAD_S})
    settings = in_one_cycle(settings)
    link = LinkSettings(**{name: getattr(settings.link, name) for name in ("lead", "taps", "max_doppler", "users")})
    bench = on_a_still_channel(replace(settings, link=link, experiment=ExperimentSettings()))
    quiet = {"channel.snr": 30, "channel.uplink_snr": None, "channel.interferer": None, "frontend.slips": None}
    quiet |= {"channel.user_loss": None}
    return changed(bench, {**quiet, "run.realtime": False, "run.seed": settings.run.seed ^ 2**62})
