"""What the settings ask of a radio."""

from typing import Literal

from transceiver.radio.base import Tuning
from transceiver.radio.driver import VIRTUAL_KEY
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings, is_off
from transceiver.support.addresses import RadioAddress, radio_address
from transceiver.support.errors import InputError

_NO_REFERENCE = {
    "emulator": "the emulator has no input for it. Name a USRP with --radio, or leave it out. To emulate a shared "
    "reference, set frontend.ppm and frontend.drift to 0.",
    "pyadi": "a PlutoSDR cannot be switched to it. Leave it out.",
}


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
        config.spacing_hz,
    )


def address_of(settings: Settings) -> RadioAddress:
    """The radio, with the sources of its references among its arguments. Raises InputError if it cannot have them."""
    radio = settings.radio
    backend, arguments = radio_address(radio.device)
    for key, source in (("clock_source", radio.clock_source), ("time_source", radio.time_source)):
        if source and arguments.setdefault(key, source) != source:
            raise InputError(f"radio.{key} is {source}, but --radio has {key}={arguments[key]}. Leave one out.")
        if source not in (None, "internal") and backend != "soapy":
            raise InputError(f"radio.{key} cannot be {source}: {_NO_REFERENCE[backend]}")
    return RadioAddress(backend, arguments)


def imposed_profile(settings: Settings) -> str | None:
    """The channel that the BS is to impose on its radio's samples."""
    name = settings.radio.impose_channel
    return None if is_off(name) else name


def expected_source(settings: Settings) -> Literal["emulated", "hardware"]:
    """A result's source until its radio is open, and says what it is."""
    backend, arguments = radio_address(settings.radio.device)
    return "emulated" if backend == "emulator" or arguments.get("driver") == VIRTUAL_KEY else "hardware"
