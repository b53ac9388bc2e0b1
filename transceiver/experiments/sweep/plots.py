"""A table's curves: which rows make each, what is drawn of them, and the marks on points that are in doubt."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from transceiver.experiments.axes import column, given_axes, label_of
from transceiver.experiments.campaign import without_folder
from transceiver.experiments.notes import FAILED, FALLBACK, LOST, NO_LINK
from transceiver.experiments.sweep.canvas import legend_below, new_figure, paper_style, save_figure, writable
from transceiver.experiments.sweep.legends import AXES, LineStyle, line_styles, named, scheme_styles, shown
from transceiver.experiments.sweep.table import Row, is_lossy, is_number, marks_of, papr_shares, settings_columns
from transceiver.metrics.papr import CCDF_STEP_DB
from transceiver.settings.keys import KEYS, key_name
from transceiver.support.errors import InputError
from transceiver.support.plugin_files import class_of

FORMATS = (".png", ".pdf", ".svg")
_RING: dict[str, Any] = {"linestyle": "none", "color": "red", "markerfacecolor": "none", "markersize": 8}
_MARKS = {
    FAILED: ("X", "the plug-in failed: no result"),
    FALLBACK: ("s", "over 1% fallbacks: see its note"),
    "other": ("8", "in doubt: see its note"),
}
_KEY_OF_COLUMN = {column(name): name for name in KEYS}


class _Metric(NamedTuple):
    column: str
    title: str
    scale: float = 1.0
    is_logarithmic: bool = False


_METRICS = {
    "ber": _Metric("ber", "BER", is_logarithmic=True),
    "bler": _Metric("bler", "Block error rate", is_logarithmic=True),
    "goodput": _Metric("goodput_bps", "Goodput (kbit/s)", 1e-3),
    "spectral_efficiency": _Metric("spectral_efficiency", "Spectral efficiency (bit/s/Hz)"),
    "papr": _Metric("papr_ccdf", "CCDF", is_logarithmic=True),
    "papr_db": _Metric("papr_db", "PAPR at a CCDF of 1% (dB)"),
    "prediction_error": _Metric("prediction_error_db", "Prediction error (dB)"),
    "nmse": _Metric("nmse_db", "NMSE (dB)"),
}


class PlotOptions(NamedTuple):
    """See `Table.plot`."""

    metric: str = "ber"
    x: str | None = None
    curves: Mapping[str, Any] = {}
    labels: Sequence[str] | Mapping[str, str] = ()
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    note: str = "figure"


_USUAL = PlotOptions()


def plot_campaigns(campaigns: Mapping[str, list[Row]], paths: Sequence[Path], options: PlotOptions = _USUAL) -> Figure:
    """Overlay the campaigns, by name, and write the figure to each of the `paths`. Raises InputError."""
    metric = _checked(options, paths)
    tables = _chosen(dict(zip(campaigns, _with_short_names(list(campaigns.values())), strict=True)), options.curves)
    rows, is_ccdf = [row for own in tables.values() for row in own], metric is _METRICS["papr"]
    if metric.column != "ber" and not any(papr_shares(row) if is_ccdf else _is_known(row, metric) for row in rows):
        raise InputError(f"no row has a {metric.column}. docs/sweep-results.md says which sweeps measure it.")
    x = "" if is_ccdf else _abscissa_of_all(list(tables.values()), options.x)
    curves = _relabelled(_curves(tables, x), options.labels)
    with paper_style():
        note = " ".join([*_methods(rows), *_sizes(rows), *["95% intervals."] * (metric.column == "ber")])
        figure, (axes,) = new_figure(note, shows_note=options.note == "figure")
        styles = scheme_styles([own[0] for own in curves.values()])
        if is_ccdf:
            _draw_ccdf(axes, curves, styles)
        else:
            draw_curves(axes, curves, x, metric, styles)
        axes.set(**{name: ends for name, ends in (("xlim", options.xlim), ("ylim", options.ylim)) if ends})
        legend_below(figure, axes, len(curves))
    save_figure(figure, paths)
    return figure


def draw_curves(
    axes: Axes,
    curves: Mapping[str, list[Row]],
    x: str,
    metric: _Metric = _METRICS["ber"],
    styles: Iterable[LineStyle] | None = None,
) -> None:
    """The metric against the column `x`. A BER has its interval, or its upper bound. Doubts are marked."""
    title, scale = AXES.get(x, (x.replace("_", " ").capitalize(), 1.0))
    is_ber, marks = metric.column == "ber", dict[str, LineStyle]()
    every = [row for rows in curves.values() for row in rows]
    is_numeric, texts = all(is_number(row[x]) for row in every), list(dict.fromkeys(shown(row[x]) for row in every))
    for (label, rows), style in zip(curves.items(), styles or line_styles(), strict=False):
        if is_numeric:
            placed = sorted(((row[x] * scale, row) for row in rows if not math.isnan(row[x])), key=lambda pair: pair[0])
        else:
            placed, style["linestyle"] = [(texts.index(shown(row[x])), row) for row in rows], "none"
        seen = [(at, row) for at, row in placed if (row["errors"] if is_ber else _is_known(row, metric))]
        places, values = [at for at, _ in seen], [row[metric.column] * metric.scale for _, row in seen]
        axes.plot(places, values, label=_entry(label, rows), **style)
        if is_ber and seen:
            ends = [[abs(row[end] - row["ber"]) for _, row in seen] for end in ("ber_low", "ber_high")]
            axes.errorbar(places, values, ends, fmt="none", color=style["color"], linewidth=0.5, capsize=1.5)
        for at, row in placed:
            if is_ber or _is_known(row, metric):
                marks |= _mark(
                    axes, at, _ber_or_bound(row) if is_ber else row[metric.column] * metric.scale, row, style, is_ber
                )
    for label, style in marks.items():
        axes.plot([], [], label=label, **style)
    (title, *names), families = writable([title, *([] if is_numeric else (named(x, text) for text in texts))])
    axes.set_xlabel(title, family=families)
    if names:
        axes.set_xticks(range(len(names)), names, family=families, rotation=30 * (len("".join(names)) > 45))
    axes.set(ylabel=metric.title, yscale="log" if metric.is_logarithmic else "linear")
    if is_ber:
        # An interval that rests on one fade reaches down for decades, and would flatten the curves.
        levels = list(map(_ber_or_bound, every))
        axes.set_ylim(max(min(levels), 1e-15) / 4, min(4 * max(levels), 1.3))
    elif metric.column in ("goodput_bps", "spectral_efficiency"):
        axes.set_ylim(bottom=0)


def _mark(axes: Axes, at: float, level: float, row: Row, style: LineStyle, is_ber: bool) -> dict[str, LineStyle]:
    """Mark one point, and return the legend's entries for its marks."""
    marks: dict[str, LineStyle] = {}
    if is_lossy(row):
        marks["over 1% of frames lost"] = {"linestyle": "none", "marker": "x", "color": "red", "markersize": 7}
    # Lost frames have a mark of their own.
    if kinds := [kind for kind in marks_of(row) if kind not in (LOST, NO_LINK)]:
        marker, label = _MARKS.get(kinds[0], _MARKS["other"])
        marks[label] = _RING | {"marker": marker}
    for each in marks.values():
        axes.plot([at], [level], **each)
    if is_ber and row["frames"] and not row["errors"]:
        axes.plot([at], [level], "v", color=style["color"])
        marks["no errors: upper bound"] = {"linestyle": "none", "marker": "v", "color": "0.4"}
    return marks


def _draw_ccdf(axes: Axes, curves: Mapping[str, list[Row]], styles: Iterable[LineStyle]) -> None:
    starts = []
    for (label, rows), style in zip(curves.items(), styles, strict=True):
        shares = np.array(papr_shares(rows[0]))
        axes.plot(CCDF_STEP_DB * np.arange(len(shares)), shares, label=_entry(label, rows), **style)
        starts += [CCDF_STEP_DB * (np.count_nonzero(shares > 0.999) - 2)] * bool(len(shares))
    axes.set(xlabel="PAPR (dB)", ylabel="CCDF", yscale="log", xlim=(max(min(starts), 0), None))


def _entry(label: str, rows: list[Row]) -> str:
    if all(FAILED in marks_of(row) for row in rows):
        label = f"{label} (failed)".lstrip()
    # A label that begins with an underscore would be left out of the legend.
    return label.replace("_", " _", label.startswith("_"))


def _ber_or_bound(row: Row) -> float:
    """A point with no result has the bound 1, so it goes to the top."""
    return float(row["ber"] if row["errors"] else row["ber_high"])


def _is_known(row: Row, metric: _Metric) -> bool:
    value = row.get(metric.column)
    return is_number(value) and (value > 0 if metric.is_logarithmic else math.isfinite(value))


def _checked(options: PlotOptions, paths: Sequence[Path]) -> _Metric:
    if wrong := [path for path in paths if path.suffix.lower() not in FORMATS]:
        raise InputError(f"the figure cannot be {wrong[0]}. Its name must end in one of {', '.join(FORMATS)}.")
    metrics = {metric.column: metric for metric in _METRICS.values()} | _METRICS
    if (metric := metrics.get(key_name(options.metric))) is None:
        raise InputError(f"there is no metric {options.metric!r}. Give one of {', '.join(_METRICS).replace('_', '-')}.")
    if options.note not in ("figure", "metadata"):
        raise InputError(f"the note cannot go to {options.note!r}. Give figure or metadata.")
    if options.x and metric is _METRICS["papr"]:
        raise InputError("a CCDF has the PAPR along x. Leave out x, or choose the metric papr-db.")
    for name, ends, least in (
        ("xlim", options.xlim, -math.inf),
        ("ylim", options.ylim, 0 if metric.is_logarithmic else -math.inf),
    ):
        if ends and not (len(ends) == 2 and least < ends[0] < ends[1] < math.inf):
            above = ", above 0 on this logarithmic axis" * (least == 0)
            raise InputError(f"{name} cannot be {ends}. Give the lower end and then the upper one{above}.")
    return metric


def _column_named(name: str, rows: Iterable[Row]) -> str:
    """From a column's name, a key, or a key's last word."""
    present = dict.fromkeys(
        each for row in rows for each in (*settings_columns(row), *row.keys() & {"snr_measured_db"})
    )
    for each in present:
        if key_name(name) in (each, key := _KEY_OF_COLUMN.get(each, ""), key.partition(".")[2]):
            return each
    raise InputError(f"the table has no setting {name!r}. It has {', '.join(present)}.")


def _chosen(tables: dict[str, list[Row]], wanted: Mapping[str, Any]) -> dict[str, list[Row]]:
    """A campaign that lacks one of these settings is kept whole."""
    for typed, given in wanted.items():
        rows = [row for own in tables.values() for row in own]
        name = _column_named(typed, rows)
        present, key = list(dict.fromkeys(shown(row[name]) for row in rows if name in row)), _KEY_OF_COLUMN.get(name)
        texts = [each.strip() for each in given.split(",")] if isinstance(given, str) else given
        if not key or (isinstance(texts, list) and all(each in present for each in texts)):
            values = list(map(shown, texts))
        else:
            values = [
                shown(class_of(each) if type(each) is str else each)
                for each in map(without_folder, map(label_of, given_axes({key: given}, {})[key]))
            ]
        if missing := [value for value in values if value not in present]:
            raise InputError(f"no row has {name} = {missing[0]}. The table has {', '.join(present[:20])}.")
        kept = {
            title: [row for row in own if name not in row or shown(row[name]) in values]
            for title, own in tables.items()
        }
        tables = {title: own for title, own in kept.items() if own}
    return tables


def _curves(tables: Mapping[str, list[Row]], x: str) -> dict[str, list[Row]]:
    """Each is named by what it does not share with the others."""
    curves: dict[str, list[Row]] = {}
    sources = {row.get("source") for rows in tables.values() for row in rows}
    for name, rows in tables.items():
        along = "snr_measured_db" if x == "snr_db" and x not in rows[0] else x
        levels = ("snr_db", "tx_gain_db") if along == "snr_measured_db" else ()
        varying = [each for each in _varying(rows) if each not in (along, *levels)]
        # Rows of several sweeps can have the same settings, and come from different engines.
        places = Counter(tuple(row[each] for each in settings_columns(row)) for row in rows)
        for row in rows:
            words = [name] * (len(tables) > 1) + [named(each, row[each]) for each in varying]
            words += str(row.get("method")).split(" / ")[1:2] * (max(places.values()) > 1)
            words += [str(row.get("source"))] * (len(sources) > 1)
            curves.setdefault(", ".join(words), []).append({**row, x: row.get(along)})
    return curves


def _relabelled(curves: dict[str, list[Row]], labels: Sequence[str] | Mapping[str, str]) -> dict[str, list[Row]]:
    if isinstance(labels, Mapping):
        new = [str(labels.get(label, label)) for label in curves] if labels.keys() <= curves.keys() else []
    else:
        new = [labels] if isinstance(labels, str) else list(map(str, labels or curves))
    if not len(set(new)) == len(new) == len(curves):
        raise InputError(
            f"the labels do not fit the {len(curves)} curves. Give each a label of its own. "
            f"They are {'; '.join(map(repr, list(curves)[:20]))}."
        )
    return dict(zip(new, curves.values(), strict=True))


def _with_short_names(tables: list[list[Row]]) -> list[list[Row]]:
    """A plug-in goes by its class and a file by its name, unless two would then be alike."""
    texts = {row[name] for rows in tables for row in rows for name in settings_columns(row) if type(row[name]) is str}
    short: dict[str, str] = {}
    for shorten in (without_folder, lambda text: class_of(without_folder(text))):
        names = Counter(map(shorten, texts))
        short |= {text: shorten(text) for text in texts if names[shorten(text)] == 1}
    return [[{name: short.get(value, value) for name, value in row.items()} for row in rows] for rows in tables]


def _methods(rows: list[Row]) -> list[str]:
    """Each source once, with what all its rows share, and then what only some have."""
    said = []
    for source in dict.fromkeys(str(row.get("source", "unknown")) for row in rows):
        own = [
            str(row.get("method", "unknown")).split(" / ")
            for row in rows
            if str(row.get("source", "unknown")) == source
        ]
        shared = [part for part in own[0] if all(part in each for each in own)]
        others = list(dict.fromkeys(part for each in own for part in each if part not in shared))
        parts = [", ".join(shared)] * bool(shared) + [f"in part {', '.join(others)}"] * bool(others)
        said.append(f"{source.capitalize()}: {'; '.join(parts)}.")
    return said


def _sizes(rows: list[Row]) -> list[str]:
    """What the legend leaves unsaid of the antennas and the users."""
    antennas, users = ({row.get(name, 1) for row in rows} for name in ("antennas", "users"))
    said = [f"{shown(*antennas)} antennas."] if len(antennas) == 1 and antennas != {1} else []
    return said + [f"{shown(*users) if len(users) == 1 else 'All'} users pooled."] * (users != {1})


def _abscissa_of_all(tables: list[list[Row]], asked: str | None) -> str:
    """A column to draw them all against. A measured SNR can stand for a set one."""
    choices = [_column_named(asked, (rows[0] for rows in tables))] if asked else map(_abscissa, tables)
    for x in choices:
        if all(x in rows[0] or (x == "snr_db" and "snr_measured_db" in rows[0]) for rows in tables):
            return x
    raise InputError(
        f"these campaigns sweep no setting in common{f' called {asked}' * bool(asked)}. Plot them one by one."
    )


def _abscissa(rows: list[Row]) -> str:
    varying = _varying(rows)
    if "tx_gain_db" in rows[0] and "snr_db" not in rows[0] and "snr_measured_db" in rows[0]:
        return "snr_measured_db"
    numeric = [each for each in varying if all(is_number(row[each]) for row in rows)]
    return (numeric or varying or settings_columns(rows[0]))[0]


def _varying(rows: list[Row]) -> list[str]:
    return [each for each in settings_columns(rows[0]) if len({row[each] for row in rows}) > 1]
