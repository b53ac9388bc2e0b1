"""The lists and ranges on a sweep's command line, and the columns that they become."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import islice
from typing import Any

from transceiver.settings.keys import KEYS, Key, find_key
from transceiver.settings.units import parse_quantity, tidy
from transceiver.support.errors import InputError, InputWarning
from transceiver.support.plugin_classes import without_digest
from transceiver.support.plugin_files import is_plugin_file

MAX_POINTS = 2000
# These are never swept: their values hold commas and colons, or they only say how a point is run.
_NOT_SWEPT = re.compile(r"run\.(?!seed)|control\.|radio\.device")
_SPACE_BETWEEN_NUMBERS = re.compile(r"(?<=[\w°])\s+(?=[+-]?\.?\d)")
_SUFFIXES = {"dB": "_db", "Hz": "_hz", "s": "_s", "m/s": "_m_s", "deg": "_deg", "deg/sqrt(ms)": "_deg_sqrt_ms"}
_RENAMED = {"channel.profile": "channel", "waveform.kind": "waveform", "frontend.bits": "frontend_bits"}


def column(name: str) -> str:
    """The column of the setting `name` in results.csv: `channel.snr` is `snr_db`."""
    return _RENAMED.get(name, name.split(".")[1] + _SUFFIXES.get(KEYS[name].unit, ""))


def read_axes(typed: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The values of each setting that was typed, by key, in Hz, s, m/s and dB."""
    keys = ((find_key(name), text) for name, text in typed.items())
    return {key.name: _values(key, text) for key, text in keys}


def given_axes(axes: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The same from Python, where an axis can be a list, and each of the `settings` is one value."""
    read: dict[str, list[Any]] = {}
    for name, given, is_axis in (
        *((*each, False) for each in settings.items()),
        *((*each, True) for each in axes.items()),
    ):
        if (key := find_key(name)).name in read:
            raise InputError(f"{key.name} is given twice. Keep it among the axes, or among the settings.")
        if (
            is_axis
            and isinstance(given, Iterable)
            and not isinstance(given, str)
            and getattr(given, "shape", None) != ()
        ):
            read[key.name] = _listed(key, list(islice(given, MAX_POINTS + 1)))
        else:
            read[key.name] = _values(key, given) if is_axis else [key.read(given)]
    return read


def label_of(value: Any) -> Any:
    """A setting's value as a table has it."""
    return "auto" if value is None else without_digest(value) if isinstance(value, str) else value


def _listed(key: Key, given: list[Any]) -> list[Any]:
    if not 0 < len(given) <= MAX_POINTS:
        raise InputError(f"{key.name} must have 1 to {MAX_POINTS} values. Give some, or split the sweep.")
    values = list(dict.fromkeys(map(key.read, given)))
    if len(values) > 1 and _NOT_SWEPT.match(key.name):
        raise InputError(f"{key.name} cannot be swept. Give it one value.")
    if len(set(map(label_of, values))) < len(values):
        raise InputError(f"two plug-ins of {key.name} have one name. Give each class a __name__ of its own.")
    return values


def _values(key: Key, text: Any) -> list[Any]:
    if not isinstance(text, str) or _NOT_SWEPT.match(key.name) or (key.kind is str and _is_one_file(text)):
        return [key.read(text)]
    if key.kind in (int, float):
        return _numbers(key, tidy(text))
    return list(dict.fromkeys(key.read(item) for item in _items(text)))


def _is_one_file(text: str) -> bool:
    # Path.is_file raises on a name that is too long.
    return os.path.isfile(text.rpartition(":")[0] if is_plugin_file(text) else text)  # noqa: PTH113


def _items(text: str) -> list[str]:
    """The members of `a,b` or `[a, b,]`."""
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    return text.strip().removesuffix(",").split(",")


def _numbers(key: Key, text: str) -> list[Any]:
    if re.search(r"\d,0\d", text):
        raise InputError(
            f"{key.name} cannot be {text!r}: in a sweep a comma separates values. "
            "Write decimals with a point, and thousands with nothing."
        )
    if text.startswith("[") and "," not in text:
        text = _SPACE_BETWEEN_NUMBERS.sub(",", text)  # MATLAB's [0 5 10]
    if ";" in text or _SPACE_BETWEEN_NUMBERS.search(text):
        raise InputError(f"{key.name} cannot be {text!r}: separate its values with commas, such as 0,2.5,5.")
    values: list[Any] = []
    for parts in _with_units(_items(text)):
        values += [key.read(parts[0])] if len(parts) == 1 else _range(key, parts)
        if len(values) > MAX_POINTS:
            raise InputError(f"{key.name} has over {MAX_POINTS} values. Split the sweep.")
    return list(dict.fromkeys(values))


def _with_units(items: list[str]) -> list[list[str]]:
    """Each item split at its colons. A bare number takes the next unit, so 1,2ms,1s begins with 1 ms."""
    split, unit = [item.split(":") for item in items], ""
    for parts in reversed(split):
        for at in reversed(range(len(parts))):
            if match := re.search(r"[\d.]([^\d.]*)$", parts[at]):
                own = match[1].strip()
                parts[at], unit = parts[at].strip() + ("" if own else unit), own or unit
    return split


def _range(key: Key, parts: list[str]) -> list[Any]:
    typed = ":".join(parts)
    try:
        if len(parts) != 3:
            raise ValueError("a range is start:step:stop, such as 0:5:30")
        start, step, stop = (parse_quantity(part, key.unit)[0] for part in parts)
        if step == 0 or (stop - start) / step < 0:
            raise ValueError("its step never leads from the start to the stop. A range is start:step:stop")
        if (count := (stop - start) // step + 1) > MAX_POINTS:
            raise ValueError(f"it has over {MAX_POINTS} values. Take a larger step")
    except ValueError as error:
        raise InputError(f"{key.name} cannot be {typed!r}: {error}.") from None
    key.read(parts[0]), key.read(parts[2])
    # Exact fractions, so 0:0.1:0.3 ends on 0.3.
    exact = (start + i * step for i in range(count))
    values = [key.read(int(value) if value.denominator == 1 else float(value), exact=True) for value in exact]
    # Warn if it looks like Python's order, which is start:stop:step.
    if not _ends_on_stop(start, step, stop) and (count == 1 or _ends_on_stop(start, stop, step)):
        message = f"{key.name}={typed} ends at {key.show(values[-1])}. A range is start:step:stop, such as 0:5:30."
        warnings.warn(message, InputWarning, stacklevel=1)
    return values


def _ends_on_stop(start: Fraction, step: Fraction, stop: Fraction) -> bool:
    return step != 0 and (stop - start) / step >= 0 and (stop - start) % step == 0
