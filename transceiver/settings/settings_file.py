"""A settings file: TOML, the JSON of `afdm config`, or the JSON of a result."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from transceiver.settings.keys import find_key, key_name
from transceiver.settings.schema import FORMAT
from transceiver.settings.typed_toml import parse_toml
from transceiver.settings.units import parse_quantity
from transceiver.support.errors import InputError, InputWarning
from transceiver.support.files import read_text
from transceiver.support.plugin_files import is_plugin_file

# These name files relative to the settings file, as a plug-in does.
_FILE_KEYS = ("channel.profile", "radio.calibration", "radio.impose_channel", "control.keys")
# Results and `afdm config` record these, and running such a file again must not grant the permission again.
_PERMISSION_KEYS = ("radio.transmit", "control.insecure")


def read_values(path: Path) -> dict[str, Any]:
    """What the file sets, by key, in Hz, s, m/s and dB. Raises InputError with the file's name and the fix."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty. `afdm config` prints a settings file to start from.")
    is_json = text.lstrip().startswith("{")
    try:
        tree = json.loads(text.replace("\xa0", " ")) if is_json else parse_toml(text)
        return _values(tree, path, typed=not is_json)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def take_format(tree: dict[str, Any], known: int) -> bool:
    """Remove a typed file's `format`, and say whether it had one. Raises InputError unless it is `known`."""
    versions = [tree.pop(name) for name in list(tree) if key_name(name) == "format"]
    for version in versions:
        if str(version).strip() not in (f"{known}", f"{known}.0"):
            raise InputError(f"it has format {version!r}, and this version reads format {known}. Upgrade afdm.")
    return bool(versions)


def beside(path: Path, name: str) -> str:
    """The file `name` in the folder of `path`, with either kind of slash. If it is not there, `name` as it is."""
    places = (path.parent / name, path.parent / name.replace("\\", "/"))
    # Path.is_file raises on a name that is too long.
    return next(filter(os.path.isfile, map(str, places)), name)


def flatten(tree: Mapping[str, Any]) -> dict[str, Any]:
    """{"section": {"key": value}} as {"section.key": value}."""
    flat = {}
    for section, entries in tree.items():
        if isinstance(entries, Mapping):
            flat.update({f"{section}.{name}": value for name, value in entries.items()})
        else:
            flat[section] = entries
    return flat


def _as_it_ran(settings: dict[str, Any]) -> dict[str, Any]:
    """A result's settings. A fault that they do not know, its front end did not have."""
    channel, frontend = settings.get("channel"), settings.get("frontend")
    if isinstance(channel, dict) and isinstance(frontend, dict) and channel.get("frontend") in ("usrp", "pluto"):
        return {**settings, "frontend": {"phase_walk": 0, "tx_settling": 0, **frontend}}
    return settings


def _values(tree: dict[str, Any], path: Path, typed: bool) -> dict[str, Any]:
    values: dict[str, Any] = {}
    if versioned := take_format(tree, FORMAT):
        tree.pop("derived", None)
        if isinstance(tree.get("settings"), dict):
            tree = _as_it_ran(tree["settings"])
    for name, given in flatten(tree).items():
        key = find_key(name)
        if key.name in values:
            raise InputError(f"{key.name} is set twice. Keep one.")
        value = key.read(given, exact=versioned)
        if typed and key.unit == "m/s" and value and not parse_quantity(str(given), key.unit)[1]:
            message = f"{path}: {key.name} has no unit, so it is {given} m/s, or {key.show(value)}. Add the unit."
            warnings.warn(message, InputWarning, stacklevel=1)
        if key.takes_plugin and is_plugin_file(value):
            file, _, member = value.rpartition(":")
            value = f"{beside(path, file)}:{member}"
        values[key.name] = beside(path, value) if value and key.name in _FILE_KEYS else value
    return {name: value for name, value in values.items() if name not in _PERMISSION_KEYS}
