"""The flags that every command shares."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from transceiver.settings.keys import KEYS, find_key
from transceiver.settings.load import PRESETS, load_settings
from transceiver.settings.schema import Settings
from transceiver.settings.units import unquoted
from transceiver.support.errors import InputError
from transceiver.support.files import require_writable

SHORT_FORMS = {
    "frames": "run.frames",
    "seed": "run.seed",
    "realtime": "run.realtime",
    "subcarriers": "waveform.subcarriers",
    "modulation": "link.modulation",
    "estimator": "link.estimator",
    "precoder": "link.precoder",
    "solver": "link.solver",
    "fec": "link.fec",
    "lead": "link.lead",
    "frequency": "radio.frequency",
    "radio": "radio.device",
    "transmit": "radio.transmit",
    "attenuation": "radio.attenuation",
    "impose_channel": "radio.impose_channel",
    "keys": "control.keys",
    "insecure": "control.insecure",
    "tx_gain": "radio.tx_gain",
    "rx_gain": "radio.rx_gain",
    "calibration": "radio.calibration",
    "control": "control.address",
    "snr": "channel.snr",
    "speed": "channel.speed",
    "channel": "channel.profile",
    "frontend": "channel.frontend",
}


def _flag(name: str) -> Parameter:
    key = KEYS[SHORT_FORMS[name]]
    section, leaf = key.name.split(".")
    default = key.show(getattr(getattr(Settings(), section), leaf))
    values = ", ".join(key.choices) if key.choices else f"default {default}"
    return Parameter(help=f"{key.description} ({key.name}: {values})", group="Settings")


@Parameter(name="*")
@dataclass(kw_only=True)
class Options:
    preset: Annotated[str, Parameter(help=f"Starting values: {', '.join(PRESETS)}.")] = "paper"
    config: Annotated[Path | None, Parameter(help="A TOML file of settings, or the JSON of an earlier run.")] = None
    set: Annotated[
        list[str] | None, Parameter(help="section.key=value, for any setting. May be repeated.", negative=())
    ] = None
    json: Annotated[Path | None, Parameter(help="Write the result to this file.")] = None
    frames: Annotated[str | None, _flag("frames")] = None
    seed: Annotated[str | None, _flag("seed")] = None
    realtime: Annotated[bool | None, _flag("realtime")] = None
    subcarriers: Annotated[str | None, _flag("subcarriers")] = None
    modulation: Annotated[str | None, _flag("modulation")] = None
    estimator: Annotated[str | None, _flag("estimator")] = None
    precoder: Annotated[str | None, _flag("precoder")] = None
    solver: Annotated[str | None, _flag("solver")] = None
    fec: Annotated[bool | None, _flag("fec")] = None
    lead: Annotated[str | None, _flag("lead")] = None
    frequency: Annotated[str | None, _flag("frequency")] = None
    radio: Annotated[str | None, _flag("radio")] = None
    transmit: Annotated[bool | None, _flag("transmit")] = None
    attenuation: Annotated[str | None, _flag("attenuation")] = None
    impose_channel: Annotated[str | None, _flag("impose_channel")] = None
    tx_gain: Annotated[str | None, _flag("tx_gain")] = None
    rx_gain: Annotated[str | None, _flag("rx_gain")] = None
    calibration: Annotated[str | None, _flag("calibration")] = None
    control: Annotated[str | None, _flag("control")] = None
    keys: Annotated[str | None, _flag("keys")] = None
    insecure: Annotated[bool | None, _flag("insecure")] = None
    snr: Annotated[str | None, _flag("snr")] = None
    speed: Annotated[str | None, _flag("speed")] = None
    channel: Annotated[str | None, _flag("channel")] = None
    frontend: Annotated[str | None, _flag("frontend")] = None

    def values(self) -> dict[str, Any]:
        """What `--set` and the short forms ask for, by key. A short form wins."""
        values: dict[str, Any] = {}
        for assignment in self.set or []:
            name, equals, value = unquoted(assignment).partition("=")
            if not equals:
                raise InputError(
                    f"--set needs section.key=value, such as --set link.predict=false; got {assignment!r}."
                )
            values[find_key(name).name] = unquoted(value)
        for flag, key in SHORT_FORMS.items():
            if (given := getattr(self, flag)) is not None:
                values[key] = unquoted(given) if isinstance(given, str) else given
        return values

    def limits_frames(self) -> bool:
        """Whether `run.frames` was chosen, by a flag or in a file, and is not just the default."""
        return "run.frames" in self.values() or self.settings(checked=False).run.frames != Settings().run.frames

    def settings(self, checked: bool = True) -> Settings:
        """The resolved settings. Also checks now that the result can be written later.

        Without `checked` they are only read, so that nothing about the link stands in a command's way.
        """
        settings = load_settings(self.preset, self.config, self.values())
        if not checked:
            return settings
        from transceiver.runtime.resolve import resolve

        settings = resolve(settings)
        if self.json is not None:
            require_writable(self.json)
        return settings
