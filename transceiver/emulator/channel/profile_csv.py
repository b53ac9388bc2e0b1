"""A channel as a CSV file, the way that people and spreadsheets write one."""

import csv
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from transceiver.settings.units import tidy
from transceiver.support.errors import InputError
from transceiver.support.files import read_text

MAX_PATHS = 256
# Also as the standards' tables head them: "Excess tap delay [ns]" and "Relative power [dB]".
_QUALIFIERS = "(?:excess|tap|path|relative|average|mean)*"
_COLUMNS = {"delay_ns": "delay(?:in)?ns", "power_db": "power(?:in)?db", "doppler_hz": "doppler(?:shift)?(?:in)?hz"}
_LIMITS = {"delay_ns": (0, 1e7), "power_db": (-300, 300), "doppler_hz": (-1e6, 1e6)}
_MAX_TITLE_LINES = 100
_LIKE_DOPPLER = re.compile(r"dop|^f_?d\b|^freq|(?<![a-z])k?hz")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)
# But not a spreadsheet's #REF!, #N/A or #####, which stand where a number should.
_COMMENT = re.compile(r"#(?![A-Z/0#]+[!?]?$)|```")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?", re.ASCII)
_Row = tuple[int, dict[str, str]]


class Tap(NamedTuple):
    """One path: a ray of random phase if it has a Doppler, else a tap that fades with the Jakes spectrum."""

    delay_s: float
    power_db: float
    doppler_hz: float | None


class _CsvLayout(NamedTuple):
    """`names` has None for a column that is not used, and ends with the last one that has a heading."""

    delimiter: str
    names: list[str | None]


def read_taps(path: Path) -> list[Tap]:
    """The rows of a file with the columns delay_ns, power_db and, optionally, doppler_hz."""
    if zipfile.is_zipfile(path):
        raise InputError(f"{path}: it is a workbook or an archive. Save the sheet as CSV.")
    text = read_text(path)
    try:
        return parse_taps(text)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def parse_taps(text: str) -> list[Tap]:
    """See `read_taps`. Raises ValueError, with the line, for anything that is wrong or ambiguous."""
    delimiter, rows = _table([(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()])
    mark = _decimal_mark(rows, delimiter)
    return [
        Tap(
            1e-9 * _value(row, "delay_ns", number, mark),
            _value(row, "power_db", number, mark),
            _value(row, "doppler_hz", number, mark) if row.get("doppler_hz") else None,
        )
        for number, row in rows
    ]


def _table(lines: list[tuple[int, str]]) -> tuple[str, list[_Row]]:
    """The delimiter, and each path's line number and cells."""
    header, rows = None, list[_Row]()
    for at, (number, line) in enumerate(lines):
        # A title or a comment may name the columns too, so the last header before the paths counts.
        if not rows and at < _MAX_TITLE_LINES and (found := _header(number, line)):
            header = found
        elif header and (row := _row(number, line, header)) is not None:
            if not rows and not any(re.search(r"\d|^#", cell) for cell in row.values()):
                _check_units(number, row)
            elif len(rows) == MAX_PATHS:
                raise ValueError(f"line {number} is past the limit. Give 1 to {MAX_PATHS} paths.")
            else:
                rows.append((number, row))
    if header is None:
        raise ValueError(_no_header(lines[:_MAX_TITLE_LINES]))
    if not rows:
        raise ValueError(f"it has 0 paths. Give 1 to {MAX_PATHS}, one per line under the header.")
    return header.delimiter, rows


def _cells(number: int, line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"line {number} is not CSV: {error}. Is it the right file?") from None
    return [tidy(cell) for cell in cells]


def _name(heading: str) -> str | None:
    letters = re.sub(r"[\W\d_]", "", heading.lower())
    return next((name for name, form in _COLUMNS.items() if re.fullmatch(_QUALIFIERS + form, letters)), None)


def _header(number: int, line: str) -> _CsvLayout | None:
    if "delay" not in tidy(line).lower():
        return None
    for delimiter in ",;\t| ":
        # numpy.savetxt writes its header after "# ".
        cells = _cells(number, line.removeprefix("# ") if delimiter == " " else line, delimiter)
        if not {"delay_ns", "power_db"} <= set(names := [_name(cell) for cell in cells]):
            continue
        for cell, name in zip(cells, names, strict=True):
            if name and names.count(name) > 1:
                raise ValueError(f"line {number} has the column {name} twice. Keep one.")
            # Ignoring a misspelt Doppler column would turn every ray into a fading tap.
            if not name and "doppler_hz" not in names and _LIKE_DOPPLER.search(cell.lower()):
                raise ValueError(f"line {number} has the column {cell!r}. Give the Doppler in Hz as doppler_hz.")
        return _CsvLayout(delimiter, names[: max(at for at, cell in enumerate(cells) if cell) + 1])
    return None


def _no_header(lines: list[tuple[int, str]]) -> str:
    fix = "The columns are  delay_ns,power_db  or  delay_ns,power_db,doppler_hz  in just those units."
    for number, line in reversed(lines):
        if re.search("delay|power", line, re.IGNORECASE):
            return f"no header was found. Line {number} comes nearest, with {line.strip()[:100]!r}. {fix}"
    return f"no header was found. {fix}"


def _row(number: int, line: str, header: _CsvLayout) -> dict[str, str] | None:
    """The cells of a line that are used, by column. None for an empty row, a comment, or the header again."""
    cells, width = _cells(number, line, header.delimiter), len(header.names)
    if not any(cells) or _COMMENT.match(cells[0]) or [_name(cell) for cell in cells[:width]] == header.names:
        return None
    if any(re.fullmatch(r"[-+.,\d\s]+(e[-+]?\d+)? ?(hz)?", cell.lower()) for cell in cells[width:]):
        raise ValueError(
            f"line {number} has more cells than the header. Give each column a heading and, with decimal commas, "
            "separate cells with semicolons."
        )
    return {name: cell for name, cell in zip(header.names, cells, strict=False) if name}


def _check_units(number: int, row: dict[str, str]) -> None:
    """A row of units under the header may only repeat what the header says."""
    for column, cell in row.items():
        if cell.lower().strip("[]()- ") not in ("", unit := column.split("_")[1]):
            raise ValueError(f"line {number}: {column} is {cell!r}. It must be a number, or the unit {unit}.")


def _bare(column: str, cell: str) -> str:
    """A cell without its unit, and without spaces or apostrophes between its thousands."""
    text = re.sub(r"^([+-]) ", r"\1", cell.lower().removesuffix(column.split("_")[1]).strip())
    return re.sub(r"[ '’]", "", text) if _SPACED.fullmatch(text) else text


def _decimal_mark(rows: list[_Row], delimiter: str) -> str | None:
    """The file's decimal mark, from the cells that can be read in one way only. None if they do not say."""
    cells = [(column, _bare(column, cell)) for _, row in rows for column, cell in row.items()]
    marks = {
        mark for column, text in cells if not _is_ambiguous(column, text) for mark in re.findall(r"[.,]", text)[-1:]
    }
    if len(marks) == 1:
        return marks.pop()
    return "." if not marks and delimiter == "," and not any("," in text for _, text in cells) else None


def _is_ambiguous(column: str, text: str) -> bool:
    """As 1.250 is, unless the column holds no thousands."""
    return _LIMITS[column][1] >= 1000 and _GROUPED.fullmatch(text) is not None


def _value(row: dict[str, str], column: str, line: int, mark: str | None) -> float:
    cell = row.get(column, "")
    text = _bare(column, cell)
    if mark is None and _is_ambiguous(column, text):
        whole = re.sub("[.,]", "", text)
        raise ValueError(f"line {line}: {cell!r} in {column} may have decimals or thousands. Write {text}0 or {whole}.")
    thousands = "," if mark == "." else "."
    if mark and re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{mark}]\d*)?", text):
        text = text.replace(thousands, "")
    text = text.replace(",", ".")
    low, high = _LIMITS[column]
    if not _NUMBER.fullmatch(text) or not low <= float(text) <= high:
        fix = f"It must be a number from {low:,.0f} to {high:,.0f}" + ", or empty" * (column == "doppler_hz")
        raise ValueError(f"line {line}: {column} is {cell!r}. {fix}.")
    return float(text)
