"""The schema as a flat table of keys, each able to read and show its own value."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterable, Sized
from dataclasses import dataclass
from fractions import Fraction
from numbers import Number
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

from transceiver.settings.schema import Settings
from transceiver.settings.units import format_quantity, parse_quantity, tidy
from transceiver.support.errors import InputError
from transceiver.support.plugin_classes import register
from transceiver.support.plugin_files import is_plugin

_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


@dataclass(frozen=True)
class Key:
    """One setting. `kind` is bool, int, float or str, and an optional one also takes `auto`."""

    name: str
    kind: type
    optional: bool
    choices: tuple[str, ...]
    description: str
    unit: str
    low: float | None
    high: float | None
    takes_plugin: bool = False
    takes_list: bool = False

    def read(self, value: Any, exact: bool = False) -> Any:
        """Convert a typed or stored value. `exact` says that a bare number is known to be in `unit`."""
        if self.takes_plugin and isinstance(value, type):
            return register(value)
        if self.takes_plugin and not (isinstance(value, Sized | Number | os.PathLike) or value is None):
            raise InputError(f"{self.name} cannot be a {type(value).__name__} object. Give the class itself.")
        if getattr(value, "shape", None) == ():
            value = value.item()  # a NumPy scalar
        elif isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif self.takes_list and isinstance(value, list | tuple):
            value = " ".join(map(str, value))
        if self.optional and (value is None or (isinstance(value, str) and tidy(value).lower() == "auto")):
            return None
        try:
            if not isinstance(value, str | int | float):
                raise ValueError("it must be a single value. Lists and ranges go on the command line of `afdm sweep`")
            if self.kind is bool:
                return _choose(str(value), _BOOLEANS, "true or false")
            if self.choices and not (self.takes_plugin and is_plugin(str(value).strip())):
                wanted = "one of " + ", ".join(self.choices) + ", or a plug-in as FILE.py:CLASS" * self.takes_plugin
                return _choose(str(value), {plain_name(c): c for c in self.choices}, wanted)
            return _text(value) if self.kind is str else self._number(str(value), exact)
        except ValueError as error:
            raise InputError(f"{self.name} cannot be {value!r}: {error}.") from None

    def show(self, value: Any) -> str:
        """The value as a person would type it."""
        if value is None:
            return "auto"
        if self.kind is float:
            return format_quantity(value, self.unit)
        return str(value).lower() if self.kind is bool else str(value)

    def _number(self, text: str, exact: bool) -> float | int:
        try:
            number, has_unit = parse_quantity(text, self.unit)
        except ValueError as error:
            raise ValueError(f"{error}{', or write auto' * self.optional}") from None
        if self.kind is int and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", tidy(text)):
            raise ValueError("a point may mean decimals or thousands. Write a whole number with no mark in it")
        bare = not (has_unit or exact or number == 0)
        if bare and self.unit == "m/s":
            raise ValueError(f"it needs a unit. Write {text}km/h or {text}m/s")
        if not self._allows(number):
            limits = f"it must be from {self.show(self.low)} to {self.show(self.high)}"
            guesses = {"Hz": ("MHz", "GHz", "kHz"), "s": ("ms", "ns")}.get(self.unit, ()) if bare else ()
            in_range = [g for g in guesses if self._allows(parse_quantity(text + g, self.unit)[0])]
            hint = f". Did you mean {' or '.join(text + g for g in in_range[:2])}? A bare number is in {self.unit}"
            raise ValueError(limits + (hint if in_range else ""))
        if self.kind is int and number.denominator != 1:
            raise ValueError("it must be a whole number")
        return self.kind(number)

    def _allows(self, number: Fraction) -> bool:
        return self.low is None or self.high is None or Fraction(str(self.low)) <= number <= Fraction(str(self.high))


def plain_name(text: str) -> str:
    """A name in lower case, without spaces, dashes and underscores."""
    return re.sub(r"[-_ ]", "", tidy(text).lower())


def _choose(text: str, options: dict[str, Any], wanted: str) -> Any:
    if plain_name(text) not in options or tidy(text).startswith("-"):
        raise ValueError(f"it must be {wanted}")
    return options[plain_name(text)]


def _text(value: Any) -> str:
    if not isinstance(value, str) or not (text := value.strip()):
        raise ValueError("it must be text in quotes, and not empty")
    kinds = {unicodedata.category(c) for c in text}
    if "Cc" in kinds:
        raise ValueError("it holds a control character. In a file, write a Windows path with / or in 'single quotes'")
    if "Cs" in kinds:
        raise ValueError("it is not text in this terminal's encoding. Set PYTHONUTF8=1, or use a plain name")
    # No shell expands this in a file or after `--set KEY=`. Path.expanduser would raise where there is no home.
    return os.path.expanduser(text) if text.startswith(("~/", "~\\")) else text  # noqa: PTH111


def keys_of(section: str, struct: type) -> Iterable[Key]:
    """The keys of a struct whose fields are annotated with `about`."""
    for name, hint in get_type_hints(struct, include_extras=True).items():
        assert get_origin(hint) is Annotated
        kind, meta = get_args(hint)
        extra = dict(meta.extra)
        built_in = extra.pop("built_in", ())
        if optional := type(None) in get_args(kind):
            kind = get_args(kind)[0]
        choices = get_args(kind) if get_origin(kind) is Literal else built_in
        kind = str if choices else kind
        yield Key(f"{section}.{name}", kind, optional, choices, meta.description, takes_plugin=bool(built_in), **extra)


KEYS = {key.name: key for section, struct in get_type_hints(Settings).items() for key in keys_of(section, struct)}


def key_name(typed: str) -> str:
    """A key's standard spelling, from any letter case and with - or a space for _."""
    return re.sub(r"[- ]", "_", tidy(typed).lower())


def find_key(name: str) -> Key:
    """The key called `name`, however it is spelt. The error for an unknown one suggests the nearest."""
    wanted = key_name(name)
    if wanted in KEYS:
        return KEYS[wanted]
    if inside := [known for known in KEYS if known.startswith(f"{wanted}.")]:
        raise InputError(f"{name!r} is a section, and not a setting. Its first settings are {', '.join(inside[:3])}.")
    same_leaf = [known for known in KEYS if known.split(".")[1] == wanted.split(".")[-1]]
    typo, guess = (difflib.get_close_matches(wanted[:100], KEYS, n=1, cutoff=cutoff) for cutoff in (0.9, 0.5))
    nearest = typo or same_leaf or guess
    hint = f"Did you mean {nearest[0]}?" if nearest else "`afdm config` lists them all."
    raise InputError(f"there is no setting {name!r}. {hint}")
