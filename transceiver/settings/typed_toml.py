"""TOML that a person has typed or pasted."""

import re
import tomllib
from typing import Any

_ODD_SPACES = str.maketrans({**dict.fromkeys("\xa0\u2009\u202f\u3000", " "), **dict.fromkeys("\u200b\ufeff")})
_ASSIGNED = r"(?m)^([ \t]*[\w.-]+[ \t]*=[ \t]*)"
# None of these is TOML, and each has one meaning. Every line keeps its number.
_REPAIRS = (
    (r"(?m)^```\w*[ \t]*$", ""),
    (_ASSIGNED + r"[−–](?=\d)", r"\1-"),
    (_ASSIGNED + r"[“”„]([^“”\"\n]*)[“”]", r'\1"\2"'),
    (_ASSIGNED + r"‘([^’'\n]*)’", r"\1'\2'"),
    (_ASSIGNED + r"(?:True|TRUE)\b", r"\1true"),
    (_ASSIGNED + r"(?:False|FALSE)\b", r"\1false"),
)


def parse_toml(text: str) -> dict[str, Any]:
    """The tables in `text`. Raises ValueError with the line and the fix.

    A number with a point stays text, so that its reader can be exact, and can tell 1.000 from 1.0.
    """
    text = text.translate(_ODD_SPACES)
    for wrong, right in _REPAIRS:
        text = re.sub(wrong, right, text)
    try:
        return tomllib.loads(text, parse_float=lambda number: number.replace("_", ""))
    except RecursionError:
        raise ValueError("its brackets are nested too deeply. Is it the right file?") from None
    except tomllib.TOMLDecodeError as error:
        lines = text.split("\n")
        cause, _, place = str(error).rpartition(" (at ")
        found = re.match(r"line (\d+)", place)
        number = int(found[1]) if found else _unclosed_line(lines)
        line = lines[number - 1].strip()[:100]
        raise ValueError(f"line {number}, {line!r}: {cause}. {_fix(line, cause)}") from None


def _unclosed_line(lines: list[str]) -> int:
    """The line of an unclosed quote or bracket, which the parser notices only at the end of the text."""
    code = [(number, line.partition("#")[0]) for number, line in enumerate(lines, 1) if line.strip()]
    unclosed = (
        n for n, line in code if line.count("'") % 2 or line.count('"') % 2 or line.count("[") > line.count("]")
    )
    return next(unclosed, code[-1][0])


def _fix(line: str, cause: str) -> str:
    name, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if "overwrite" in cause or "twice" in cause:
        return "It is there twice. Keep one."
    if "\\" in value:
        return "Write a Windows path with / or in 'single quotes'."
    if re.fullmatch(r"[+-]?\d+,\d+", value):
        return "Write decimals with a point, and thousands with nothing."
    if equals and re.fullmatch(r"[\w.-]+", name) and re.fullmatch(r"[^\"'\[{]+", value):
        return f'Write  {name} = "{value}"'
    return 'A line is a [section], a setting such as  speed = "625 km/h"  or a # comment.'
