"""What `link.lead = auto` comes to: on a real clock the shortest lead that trial sessions have kept."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from transceiver.metrics.lead_meter import LeadMeter, rounded_up
from transceiver.phy.parameters import MAX_LEAD_S, USUAL_LEAD_S
from transceiver.runtime.resolve import checked_config
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError, InputWarning, LinkError

# How long each trial counts frames. The first only finds a lead for the second to try, and most runs need no third.
_TRIALS_S = (1.0, 2.5, 2.5, 2.5, 2.5)
_FEWEST_FRAMES = 12
# A lead has been kept if no more than this share of the slots was late. After one that was not, the next is longer.
_KEPT, _LONGER = 0.005, 1.15
# A lead that was kept is tried again if this share of it seems to be enough.
_WORTH_SHORTENING = 0.7


class Trial(NamedTuple):
    """What a session that is not counted has shown. No frames are run in `lockstep`, or within the radio's latency."""

    lockstep: bool
    meter: LeadMeter


def with_auto_lead(settings: Settings, run_trial: Callable[[Settings], Trial]) -> tuple[Settings, str]:
    """The settings with a lead, and a note that says which and why. Raises LinkError if a trial does."""
    chosen, floor_s = with_usual_lead(settings), 0.0
    lockstep, meter = run_trial(_lasting(chosen, _TRIALS_S[0]))
    if meter.latency_s >= (config := phy_config(chosen)).least_lead_s:
        # Such a radio may have no timestamps. Its uplink can then be late, and the BS reads on as far again.
        slip_s = 2 * config.slack(timestamps=False) / config.rate_hz
        chosen = _with_lead(settings, meter.latency_s + slip_s + USUAL_LEAD_S)
        meter = meter if lockstep else run_trial(_lasting(chosen, _TRIALS_S[0])).meter
    if lockstep:
        return chosen, _note(chosen, "In lock-step no frame waits for this host, so it was not timed. See --realtime.")
    for number, seconds in enumerate((*_TRIALS_S[1:], None)):
        if not meter.has_measured:
            return chosen, _note(chosen, "The link did not come up, so this host could not be timed.")
        if (wanted_s := meter.lead_that_would_do()) is None:
            return chosen, _note(chosen, f"No lead would do: {meter.overload()}")
        tried_s, kept = phy_config(chosen).least_lead_s, meter.late_share <= _KEPT
        floor_s = floor_s if kept else _LONGER * tried_s
        chosen = _with_lead(settings, max(wanted_s, floor_s))
        if seconds is None or (number and kept and phy_config(chosen).least_lead_s > _WORTH_SHORTENING * tried_s):
            break
        meter = run_trial(_lasting(chosen, seconds)).meter
    if kept and phy_config(chosen).least_lead_s < tried_s:
        # Only a trial shows a latency that the radio does not own up to.
        chosen = _with_lead(settings, tried_s, exactly=True)
    return chosen, _note(chosen, f"In a trial on this host, {meter.measurements()}.")


def with_usual_lead(settings: Settings) -> Settings:
    """With the lead that stands in for `auto` until it has been timed."""
    config = phy_config(settings)
    return changed(settings, {"link.lead": config.lead / config.rate_hz})


def with_untimed_lead(settings: Settings, command: str, lead_s: float | None = None) -> Settings:
    """For a command that runs no trial: `auto` becomes `lead_s` or the usual lead, with a warning."""
    if settings.link.lead is not None:
        return settings
    chosen = with_usual_lead(settings) if lead_s is None else changed(settings, {"link.lead": lead_s})
    text = f"link.lead is auto, which only a run of the link times. `afdm {command}` takes {_lead_of(chosen)} for it."
    warnings.warn(text, InputWarning, stacklevel=2)
    return chosen


def _with_lead(settings: Settings, lead_s: float, exactly: bool = False) -> Settings:
    chosen = changed(settings, {"link.lead": min(lead_s if exactly else rounded_up(lead_s), MAX_LEAD_S)})
    try:
        checked_config(chosen)
    except InputError as error:
        raise LinkError("late bursts", f"this host needs a lead of {_lead_of(chosen)}, and then {error}") from None
    return chosen


def _lasting(settings: Settings, seconds: float) -> Settings:
    return changed(settings, {"run.frames": max(round(seconds / phy_config(settings).airtime_s), _FEWEST_FRAMES)})


def _lead_of(settings: Settings) -> str:
    return f"{1e3 * phy_config(settings).least_lead_s:.3g} ms"


def _note(settings: Settings, reason: str) -> str:
    return f"--lead auto took a lead of {_lead_of(settings)}. {reason}"
