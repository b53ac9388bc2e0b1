"""The sizes of the paper's frame, which follow from the true channel: its window of taps, and its embedded pilot."""

import math

from transceiver.dsp.estimation.embedded import EmbeddedPilot
from transceiver.runtime.resolve import MAX_DENSE_SUBCARRIERS, profile_of
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError

# In the paper's frame, the window has this many taps on each side for the pulse's tails.
_TAILS = 3


def tap_window(settings: Settings) -> tuple[int, int]:
    """In either frame of the block model: the tap of the first path, and the window's last tap."""
    config, profile = phy_config(settings), profile_of(settings)
    spread = math.ceil(profile.longest_delay_s * config.rate_hz - 1e-6)
    first, last = (config.taps - 1 - spread) // 2, config.taps - 1
    if settings.experiment.frame != "paper":
        return first, last
    first = 0 if profile.has_whole_delays else min(first, _TAILS)
    return first, last if settings.link.taps else spread + 2 * first


def embedded_pilot(settings: Settings) -> EmbeddedPilot | None:
    """None if the pilot is a symbol of its own. Raises InputError if it does not fit."""
    if settings.frame.pilot_kind != "embedded":
        return None
    config, allowed_hz = phy_config(settings), settings.link.max_doppler
    doppler_hz = profile_of(settings).fastest_hz if allowed_hz is None else allowed_hz
    try:
        if config.waveform.n > MAX_DENSE_SUBCARRIERS:
            raise ValueError(f"its limit is {MAX_DENSE_SUBCARRIERS} subcarriers. Use fewer")
        return EmbeddedPilot.of(config.waveform, tap_window(settings)[1], doppler_hz / config.spacing_hz)
    except ValueError as error:
        raise InputError(f"frame.pilot_kind cannot be embedded: {error}.") from None


def has_pilots_among_data(settings: Settings) -> bool:
    """Whether each counted symbol has its own. A precoded one has none, since the BS has had the UE's."""
    is_detected = settings.experiment.direction == "uplink" or phy_config(settings).traits.conventional
    return settings.frame.pilot_kind == "embedded" and is_detected


def row_bits(settings: Settings) -> int:
    """Those of one counted symbol."""
    config, embedded = phy_config(settings), embedded_pilot(settings)
    values = len(embedded.data) if embedded and has_pilots_among_data(settings) else config.waveform.n
    return values * config.constellation.bits_per_symbol
