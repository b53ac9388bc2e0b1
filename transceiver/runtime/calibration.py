"""The emulator's settings while the radios are calibrated."""

from transceiver.link.calibration_file import SOUNDINGS
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings


def on_a_still_channel(settings: Settings) -> Settings:
    """Three paths that stand still, or one if the window has no room for three."""
    profile = "paper" if (settings.link.taps or 3) >= 3 else "awgn"
    channel = {"channel.profile": profile, "channel.fractional": False, "channel.speed": 0, "channel.redraw": 0}
    return changed(settings, {**channel, "run.frames": SOUNDINGS, "radio.impose_channel": None})


def on_a_quiet_bench(settings: Settings) -> Settings:
    """A lab calibrates before its experiment: with another seed, a good SNR, and none of the planned trouble."""
    quiet = {"channel.snr": 30, "channel.uplink_snr": None, "channel.interferer": None, "frontend.slips": None}
    return changed(settings, {**quiet, "run.realtime": False, "run.seed": settings.run.seed ^ 2**62})
