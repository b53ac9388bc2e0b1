"""What a USRP's clocks need before several of its channels can stream together."""

import math
from typing import Any

from transceiver.support.addresses import board_addresses
from transceiver.support.errors import InputError

_B210_MAX_CLOCK_HZ = 30.72e6
"""With two channels. With one it is twice that."""
_SHARED_SOURCES = {"clock_source": "getClockSource", "time_source": "getTimeSource"}


def prepare_clocks(device: Any, arguments: dict[str, str], sample_rate: float) -> None:
    """`device` is SoapySDR's, opened with `arguments` and not yet tuned. Raises InputError if they will not do."""
    if device.getDriverKey() == "b200":
        _fix_master_clock(device, "master_clock_rate" in arguments, sample_rate)
    if len(board_addresses(arguments)) > 1:
        _align_boards(device, arguments)


def _fix_master_clock(device: Any, stated: bool, sample_rate: float) -> None:
    """Left to itself, UHD picks a clock for one channel, and changes it after tuning, when the stream is made."""
    limit = f"a B210 with two channels has a master clock of at most {_B210_MAX_CLOCK_HZ / 1e6:g} MHz"
    if sample_rate > _B210_MAX_CLOCK_HZ:
        raise InputError(
            f"{limit}, which is below the rate of {sample_rate / 1e6:.4g} MS/s. "
            "Lower waveform.spacing, --subcarriers or radio.oversampling."
        )
    # A power of two suits the half-band filters.
    best_hz = sample_rate * 2 ** math.floor(math.log2(_B210_MAX_CLOCK_HZ / sample_rate) + 1e-9)
    if not stated:
        device.setMasterClockRate(best_hz)
    elif (clock_hz := device.getMasterClockRate()) >= _B210_MAX_CLOCK_HZ + 1:
        raise InputError(
            f"{limit}, not {clock_hz / 1e6:g}. Write master_clock_rate={best_hz / 1e6:g}e6 in --radio, or leave it out."
        )


def _align_boards(device: Any, arguments: dict[str, str]) -> None:
    """SoapyUHD's calls that choose a source reach only the first board, so the sources must be device arguments."""
    for key, read_back in _SHARED_SOURCES.items():
        if arguments.get(key, "internal") == "internal" or getattr(device, read_back)() != arguments[key]:
            raise InputError(
                f"several USRPs need one 10 MHz and one PPS, and these have no shared {key}. Cable both to each "
                "board, and add clock_source=external,time_source=external to --radio."
            )
    device.setHardwareTime(0, "UNKNOWN_PPS")
