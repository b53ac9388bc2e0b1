"""Build settings from a preset, then a file, then single values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from transceiver.settings.keys import find_key, plain_name
from transceiver.settings.schema import Settings
from transceiver.settings.settings_file import flatten, read_values
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import InputError

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "usrp": {"link.lead": "10ms", "radio.frequency": "2.45GHz"},
    # Without timestamps each burst can land some milliseconds from its place, so the guards are long.
    "pluto": {"link.lead": "50ms", "radio.frequency": "2.45GHz", "frame.guard": "8ms"},
}


def load_settings(
    preset: str = "paper", config: Path | None = None, values: Mapping[str, Any] | None = None
) -> Settings:
    """The settings from `preset`, overridden by the file `config`, then by `values` ("section.key": value)."""
    if plain_name(preset) not in PRESETS:
        raise InputError(f"there is no preset {preset!r}. Choose one of {', '.join(PRESETS)}.")
    settings = changed(Settings(), PRESETS[plain_name(preset)])
    stored = {} if config is None else read_values(config)
    settings = changed(changed(settings, stored, exact=True), values or {})
    if settings.radio.transmit and is_hardware(settings.radio.device):
        typed = any(find_key(name).name == "radio.frequency" for name in values or {})
        # A file that `afdm config` wrote holds the paper's frequency without anyone having chosen it.
        if not typed and stored.get("radio.frequency") in (None, Settings().radio.frequency):
            raise InputError("--transmit needs a frequency that you chose, and not a preset's. Add --frequency.")
    return settings


def changed(settings: Settings, values: Mapping[str, Any], exact: bool = False) -> Settings:
    """A copy with `values` ("section.key": value) set. `exact` takes a bare speed as m/s."""
    tree = msgspec.to_builtins(settings)
    for name, value in values.items():
        key = find_key(name)
        section, leaf = key.name.split(".")
        tree[section][leaf] = key.read(value, exact)
    return msgspec.convert(tree, Settings)


def revalidated(settings: Settings) -> Settings:
    """Raise InputError unless every value is within its limits. For settings that came from elsewhere."""
    return changed(settings, flatten(msgspec.to_builtins(settings)), exact=True)
