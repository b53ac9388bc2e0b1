"""The words of a command line, as a shell splits them and a word processor spoils them."""

import re

from cyclopts import CycloptsError, UnknownOptionError, UnusedCliTokensError

from transceiver.cli.options import SHORT_FORMS
from transceiver.settings.keys import KEYS, key_name
from transceiver.settings.units import is_unit, tidy

_FLAG = re.compile(r"(?:--|[-−–—]?[−–—]|[−–—]-)([A-Za-z][\w‑-]*)(=.*)?", re.DOTALL)


def mended(words: list[str]) -> list[str]:
    """The words with each flag spelt as we spell it, and each value in one piece."""
    whole: list[str] = []
    for word in words:
        if flag := _FLAG.fullmatch(word):
            whole.append(f"--{tidy(flag[1]).lower()}{flag[2] or ''}")
        elif whole and re.fullmatch(r"--[\w-]+", whole[-1]) and re.match(r"-[\d.]", word):
            whole[-1] += f"={word}"
        elif _ends_in_value(whole) and _goes_on(whole[-1], word):
            whole[-1] += word
        else:
            whole.append(word)
    return whole


def _ends_in_value(words: list[str]) -> bool:
    if words and words[-1].startswith("--"):
        return "=" in words[-1]
    return len(words) > 1 and words[-2].startswith("--") and "=" not in words[-2]


def _goes_on(value: str, word: str) -> bool:
    """As in `625 km/h`, `8 PSK`, `0, 5, 10` and `link.lead = 4ms`."""
    if value[-1:].isdigit() and (is_unit(word) or word.lower() in ("psk", "qam")):
        return True
    return value.endswith(",") or word.startswith("=") or (value.endswith("=") and not value.startswith("--"))


def explained(error: CycloptsError) -> str:
    """The parser's complaint, with the fix where it gives none."""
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
