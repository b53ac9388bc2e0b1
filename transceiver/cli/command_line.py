"""Repairs a command line that a shell has split or a word processor has altered, and explains the parser's errors."""

import re

from cyclopts import CycloptsError, UnknownOptionError, UnusedCliTokensError

from transceiver.cli.options import SHORT_FORMS
from transceiver.settings.keys import KEYS, key_name
from transceiver.settings.units import is_unit, tidy

_FLAG = re.compile(r"(?:--|[-−–—]?[−–—]|[−–—]-)([A-Za-z][\w‑-]*)(=.*)?", re.DOTALL)


def normalise_arguments(arguments: list[str]) -> list[str]:
    """The arguments with each flag in its standard spelling, and each value in one piece."""
    joined: list[str] = []
    for token in arguments:
        if flag := _FLAG.fullmatch(token):
            joined.append(f"--{tidy(flag[1]).lower()}{flag[2] or ''}")
        elif joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", token):
            joined[-1] += f"={token}"
        elif _ends_in_value(joined) and _continues(joined[-1], token):
            joined[-1] += token
        else:
            joined.append(token)
    return joined


def _ends_in_value(arguments: list[str]) -> bool:
    if arguments and arguments[-1].startswith("--"):
        return "=" in arguments[-1]
    return len(arguments) > 1 and arguments[-2].startswith("--") and "=" not in arguments[-2]


def _continues(value: str, token: str) -> bool:
    """As in `625 km/h`, `8 PSK`, `0, 5, 10` and `link.lead = 4ms`."""
    if value[-1:].isdigit() and (is_unit(token) or token.lower() in ("psk", "qam")):
        return True
    return value.endswith(",") or token.startswith("=") or (value.endswith("=") and not value.startswith("--"))


def explain_error(error: CycloptsError) -> str:
    """The parser's message, with the fix where it gives none."""
    if isinstance(error, UnusedCliTokensError) and error.unused_tokens:
        return (
            f"{' '.join(error.unused_tokens)!r} belongs to no flag. Put quotes around a value with spaces, commas "
            "between a sweep's values, and --set before each setting."
        )
    if isinstance(error, UnknownOptionError):
        flag = (error.token.keyword or error.token.value).partition("=")[0]
        name = key_name(flag.lstrip("-"))
        keys = [key for key in KEYS if name in (key, key.split(".")[1]) and name not in SHORT_FORMS]
        if keys and any("--set" in argument.names for argument in error.argument_collection):
            return f"there is no flag {flag}. Write --set {keys[0]}=VALUE."
    return str(error)
