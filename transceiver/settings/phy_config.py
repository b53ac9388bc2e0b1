"""The part of the settings that the signal path may know."""

from functools import lru_cache

from transceiver.phy.config import PhyConfig
from transceiver.settings.schema import Settings


@lru_cache(64)
def phy_config(settings: Settings) -> PhyConfig:
    """It holds no seed, and nothing of the true channel or the front end. Equal settings share one."""
    radio = settings.radio
    return PhyConfig(
        settings.waveform,
        settings.frame,
        settings.link,
        radio.frequency,
        radio.oversampling,
        radio.backoff,
        radio.antennas,
        radio.lead_in,
    )
