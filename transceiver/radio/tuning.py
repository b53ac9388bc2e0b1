"""What the settings ask of a radio."""

from typing import Literal

from transceiver.radio.base import Tuning
from transceiver.radio.driver import VIRTUAL_KEY
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings, is_off
from transceiver.support.addresses import radio_address


def tuning_of(settings: Settings) -> Tuning:
    """A UE's settings have one antenna, whatever the BS has."""
    config, radio = phy_config(settings), settings.radio
    rate = config.rate_hz * config.oversampling
    frame = config.oversampling, config.frame_samples
    return Tuning(
        rate,
        radio.frequency,
        config.centre * rate,
        *frame,
        config.level,
        radio.tx_gain,
        radio.rx_gain,
        bool(config.cycle),
        radio.antennas,
        settings.link.users,
    )


def imposed_profile(settings: Settings) -> str | None:
    """The channel that the BS is to impose on its radio's samples."""
    name = settings.radio.impose_channel
    return None if is_off(name) else name


def expected_source(settings: Settings) -> Literal["emulated", "hardware"]:
    """A result's source until its radio is open, and says what it is."""
    backend, arguments = radio_address(settings.radio.device)
    return "emulated" if backend == "emulator" or arguments.get("driver") == VIRTUAL_KEY else "hardware"
