"""What a USRP needs beyond UHD's defaults: deeper buffers, and a master clock that stays."""

import math
from typing import Any

from transceiver.support.addresses import is_networked
from transceiver.support.errors import InputError

# Small packets cut the latency. After an underflow a B2xx or N2x0 must drop the rest of the burst, not send it late.
STREAM_OPTIONS = {"rx": {"spp": "512"}, "tx": {"underflow_policy": "next_burst"}}
# A B2xx has one packet in each frame, and by default 16 frames each way. When those for sending are full, a write waits
# for the air. Each frame takes 8 kB of the 16 MB that Linux allows all of a host's USB transfers.
_USB_FRAMES = {"num_recv_frames": "256", "num_send_frames": "256"}
_B210_MAX_CLOCK_HZ = 30.72e6
"""With two channels. With one it is twice that."""
_MAX_DECIMATION = 256


def with_buffers(arguments: dict[str, str]) -> dict[str, str]:
    """The frames are made as the radio is opened, before its model is known. So any that may be a B2xx gets them."""
    may_be_b2xx = arguments.get("type", "b200") == "b200" and not is_networked(arguments)
    return _USB_FRAMES | arguments if arguments["driver"] == "uhd" and may_be_b2xx else arguments


def fix_master_clock(device: Any, stated: bool, channels: int, sample_rate: float) -> None:
    """Of a B2xx that is not yet tuned. Raises InputError if two channels cannot run at this rate or `stated` clock.

    Left to itself, UHD picks a clock for one channel, and changes it after tuning, when a stream of two is made.
    """
    limit = f"a B210 with two channels has a master clock of at most {_B210_MAX_CLOCK_HZ / 1e6:g} MHz"
    if channels > 1 and sample_rate > _B210_MAX_CLOCK_HZ:
        raise InputError(
            f"{limit}, which is below the rate of {sample_rate / 1e6:.4g} MS/s. "
            "Lower waveform.spacing, --subcarriers or radio.oversampling."
        )
    # A power of two suits the half-band filters.
    decimation = 2 ** math.floor(math.log2(_B210_MAX_CLOCK_HZ / sample_rate) + 1e-9)
    best_hz = sample_rate * min(max(decimation, 1), _MAX_DECIMATION)
    if not stated:
        device.setMasterClockRate(best_hz)
    elif channels > 1 and (clock_hz := device.getMasterClockRate()) >= _B210_MAX_CLOCK_HZ + 1:
        raise InputError(
            f"{limit}, not {clock_hz / 1e6:g}. Write master_clock_rate={best_hz / 1e6:g}e6 in --radio, or leave it out."
        )
