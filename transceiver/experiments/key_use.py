"""Which settings each engine uses, so that a sweep ignores none of them in silence."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import msgspec

from transceiver.emulator.channel.profiles import sets_its_doppler, standard_name
from transceiver.phy.parameters import precoder_traits
from transceiver.radio.tuning import imposed_profile
from transceiver.settings.schema import Settings
from transceiver.settings.settings_file import flatten
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import InputError
from transceiver.support.files import is_json

Engine = Literal["block", "link", "radio"]

_BLOCK_ONLY = ("experiment.frame", "experiment.knowledge", "experiment.strongest_atoms", "experiment.truncation")
_AIR = ("frontend.", "channel.frontend", "channel.timing_offset", "channel.frequency_offset", "channel.interferer")
_NOT_IN_BLOCK = (
    *_AIR,
    "radio.tx_gain",
    "radio.rx_gain",
    "radio.backoff",
    "radio.oversampling",
    "radio.calibration",
    "radio.lead_in",
)
_RADIO_ONLY = ("radio.", "control.", "run.realtime", "run.priority")
_EMULATED_RADIO = ("radio.frequency", "radio.antennas", *_NOT_IN_BLOCK)
_HARDWARE_ONLY = ("radio.antenna", "radio.attenuation", "radio.full_power", "radio.clock_source", "radio.time_source")
_FOR_ESTIMATES = ("link.estimator", "link.omp_atoms", "link.predictor", "link.history", "waveform.pilot_root")
INCIDENTAL = ("control.", "run.wait", "run.timeout")
"""These may change when a sweep goes on: they say how to reach the other end, and not what is measured."""
GRID_KEYS = ("link.taps", "link.max_doppler")
NOT_IN_PAPER_FRAME = (
    "link.lead",
    "link.predict",
    "link.predictor",
    "link.history",
    "frame.uplink_symbols",
    "frame.pilots",
    "frame.guard",
    "frame.cycle",
)


def values_of(settings: Settings) -> dict[str, Any]:
    return flatten(msgspec.to_builtins(settings))


_DEFAULTS = values_of(Settings())


def changed_keys(settings: Settings) -> list[str]:
    return [name for name, value in values_of(settings).items() if value != _DEFAULTS[name]]


def is_for_radios(name: str) -> bool:
    """Whether a link in one process has no use for the key."""
    return name.startswith(_RADIO_ONLY) and name not in _EMULATED_RADIO


def require_engine(settings: Settings, engine: Engine) -> None:
    """Raise InputError if the settings ask for what only another engine or frame has."""
    experiment = settings.experiment
    if settings.link.user is not None:
        raise InputError("link.user says which user `afdm ue` is, and a sweep counts them all. Leave it out.")
    if settings.link.lead is None:
        raise InputError(
            "link.lead cannot be auto in a sweep, whose points must not depend on the host. Give a time, such as the "
            "one that `afdm loopback --realtime --lead auto` or `afdm bs --lead auto` takes."
        )
    for name in changed_keys(settings):
        if engine != "radio" and is_for_radios(name):
            raise InputError(f"{name} is for a sweep on radios. Add --engine radio, or leave it out.")
        if engine != "block" and name in _BLOCK_ONLY:
            raise InputError(f"{name} needs the block model. Use --engine block, or leave it out.")
        if engine == "block" and name.startswith(_NOT_IN_BLOCK):
            raise InputError(f"the block model has no radios, so {name} would do nothing. Use --engine link.")
    if engine == "radio" and experiment.direction == "uplink":
        raise InputError("a sweep on radios steps what the BS sends, so experiment.direction must be downlink.")
    if experiment.frame != "paper" and (experiment.strongest_atoms or experiment.truncation is not None):
        raise InputError("experiment.strongest_atoms and experiment.truncation need experiment.frame=paper. Set that.")


def unused_keys(points: Sequence[Settings], engine: Engine, typed: Mapping[str, Collection[Any]]) -> list[list[str]]:
    """For each of the unresolved `points`, a warning about each setting that does nothing there.

    Raises InputError for one that is `typed` on the command line, if the engine has no use for it at any point, or
    if it is swept to no effect. A preset or a settings file describes the whole link, so its keys are not refused.
    """
    warnings: list[list[str]] = [[] for _ in points]
    changed = [changed_keys(point) for point in points]
    for name in dict.fromkeys(name for names in changed for name in names):
        by_engine = [_why_not_on_engine(name, point, engine) for point in points]
        reasons = [why or _why_not_in_scheme(name, point, engine) for why, point in zip(by_engine, points, strict=True)]
        if name in typed and (all(by_engine) or (all(reasons) and len(typed[name]) > 1)):
            raise InputError(f"{name} would do nothing: {reasons[0]}, or leave it out.")
        for own, names, why_not, reason in zip(warnings, changed, by_engine, reasons, strict=True):
            # A sweep over schemes needs settings that only some of them use.
            if name in names and (why_not or all(reasons)):
                own.append(f"{name} does nothing: {reason}, or leave it out.")
    return warnings


def _why_not_on_engine(name: str, settings: Settings, engine: Engine) -> str | None:
    """The reason and the fix, if this engine and frame never use the key."""
    if engine != "radio" and name in ("run.wait", "run.timeout"):
        return "this engine waits for no other process. Use --engine radio"
    if engine == "block" and name == "run.patience":
        return "the block model has no link that could fail. Use --engine link"
    if engine == "block" and name == "channel.user_delay":
        return "the block model's timing is ideal for every user. Use --engine link"
    if engine == "link" and name == "frontend.latency":
        return "the link engine's radios have no latency. Give it to `afdm emulator` and use --engine radio"
    if settings.experiment.frame == "paper" and name in NOT_IN_PAPER_FRAME:
        return "the paper's frame is one pilot and its data on one channel matrix. Set experiment.frame=link"
    if engine == "radio" and name.startswith((*_AIR, "channel.profile", "channel.user_")):
        return "on radios the channel and the front ends are not the sweep's. Give it to `afdm emulator`"
    if engine == "radio" and name.startswith("channel.") and not imposed_profile(settings):
        steps = ", sweep radio.tx_gain" * (name == "channel.snr")
        return f"on radios the channel is not the sweep's. Give it to `afdm emulator`, add --impose-channel{steps}"
    return None


def _why_not_in_scheme(name: str, settings: Settings, engine: Engine) -> str | None:
    """The same, if the other settings leave the key with no effect on the errors that are counted."""
    link, experiment, traits = settings.link, settings.experiment, precoder_traits(settings.link.precoder)
    profile = standard_name(channel := imposed_profile(settings) or settings.channel.profile) or ""
    uplink, perfect = experiment.direction == "uplink", experiment.knowledge == "perfect"
    if name in ("link.precoder", "link.solver", "link.predict", "link.predictor") and uplink:
        return "it is for the downlink. Set experiment.direction=downlink"
    if name == "channel.snr" and uplink and settings.channel.uplink_snr is not None:
        return "the uplink has channel.uplink_snr. Set that to auto"
    if perfect and (name in _FOR_ESTIMATES or (name in GRID_KEYS and experiment.frame == "paper")):
        return "with perfect CSI nothing is estimated. Set experiment.knowledge=estimated"
    if name in _FOR_ESTIMATES and settings.frame.pilot_kind == "embedded":
        return "an embedded pilot has an estimator of its own. Set frame.pilot_kind=zadoff-chu"
    if name == "link.detector" and not (uplink or traits.conventional):
        return "a precoded downlink has no detector. Use --precoder mmse-receiver"
    if name == "link.predictor" and not link.predict:
        return "the last estimate is held. Set link.predict=true"
    if name == "link.omp_atoms" and link.estimator != "omp":
        return "it is for OMP. Use --estimator omp"
    if name == "link.solver" and not traits.symbol_level:
        return "it is for SLP. Use --precoder rslp"
    if name in ("link.predict", "link.predictor", "link.history") and not (traits.precodes or uplink):
        return "this downlink is not precoded. Choose another --precoder"
    if name == "channel.uplink_snr" and engine == "block" and not uplink and (perfect or traits.conventional):
        return "this downlink does not depend on the uplink. Precode it from an estimate"
    if name == "radio.antennas" and link.users == 1 and not (traits.precodes or uplink):
        return "this downlink is sent from one antenna. Choose another --precoder"
    if name == "channel.correlation" and settings.radio.antennas == 1:
        return "it is between the BS's antennas. Give --antennas 2"
    if name == "channel.speed" and settings.channel.user_speed is not None:
        return "each user has its channel.user_speed. Set that to auto"
    if name in ("channel.fractional", "channel.paths", "channel.integer_doppler") and profile != "paper":
        return "it is for the paper's channel. Use that"
    if name == "channel.speed" and sets_its_doppler(channel):
        return "this channel sets its own Doppler. Choose another channel"
    if name == "channel.delay_spread" and (profile or sets_its_doppler(channel)) and not profile.startswith("tdl-"):
        return "it is for tdl-a to tdl-e, and for tables of normalised delays. Use one of those"
    if name in ("channel.speed", "channel.redraw") and profile == "awgn":
        return "awgn does not change. Choose another channel"
    if name == "channel.speed" and not profile and is_json(Path(channel)):
        return "a measured channel has its own Dopplers. Choose another channel"
    if name in _HARDWARE_ONLY and not is_hardware(settings.radio.device):
        return "it is for hardware. Name a --radio"
    return None
