"""results.csv: one header line and one row for each point, which pandas and MATLAB read as they are."""

import csv
import io
import math
import os
from pathlib import Path
from typing import Any, TypeGuard

from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.experiments.axes import column, label_of
from transceiver.experiments.campaign import Point, airtime_s
from transceiver.experiments.counts import PointProgress
from transceiver.experiments.key_use import Engine
from transceiver.experiments.notes import FALLBACK, NOTABLE, joined, kinds_in, notes_of
from transceiver.metrics.intervals import decibels
from transceiver.metrics.papr import ccdf, papr_db
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import InputError
from transceiver.support.files import read_text

Row = dict[str, Any]
RESULTS = "results.csv"
USER_BER = "ber_user_"
_MAX_BYTES = 20_000_000
_WAVEFORM_COLUMNS = {column(f"waveform.{name}") for name in ("kind", "c1", "c2")}
_NUMBERS = ("bits", "errors", "ber", "ber_low", "ber_high", "frames", "frames_lost")


def row_of(point: Point, counts: PointProgress, engine: Engine, source: str) -> Row:
    """A point's row. The columns before `bits` are its settings."""
    note = joined(notes_of(point, counts))
    if counts.failure:
        counts = PointProgress.of(point.settings)
    (low, high), scores = counts.interval(), counts.scores
    goodput_bps = counts.clean_share * counts.rate.bits_per_frame / airtime_s(point.settings)
    measured = {"nmse_db": decibels(counts.nmse.mean, math.nan)}
    if engine != "block":
        measured = {"snr_measured_db": decibels(counts.signal / counts.noise if counts.noise else 0, math.nan)}
    return {
        **{name: label_of(value) for name, value in point.labels.items()},
        "bits": counts.bits,
        "errors": counts.rate.errors,
        "ber": counts.ber,
        "ber_low": low,
        "ber_high": high,
        "frames": counts.frames,
        "frames_lost": counts.lost,
        **measured,
        "frames_fallback": counts.fallback,
        "complete": int(counts.done),
        "source": source,
        "method": " / ".join(_method(point, engine)),
        "goodput_bps": goodput_bps,
        "spectral_efficiency": goodput_bps / ((1 + ROLL_OFF) * phy_config(point.settings).rate_hz),
        "bler": 1 - counts.clean_share,
        "papr_db": papr_db(scores.papr),
        "prediction_error_db": decibels(scores.prediction_error / (scores.channel_power or math.inf), math.nan),
        "note": note,
        "campaign": point.campaign,
        "papr_ccdf": " ".join(f"{share:.3g}" for share in ccdf(scores.papr)),
        **{f"{USER_BER}{number}": user.ber for number, user in enumerate(counts.users)},
    }


def _method(point: Point, engine: Engine) -> list[str]:
    experiment, link = point.settings.experiment, point.settings.link
    stepped = "SNR of an imposed channel" if column("channel.snr") in point.labels else "gain"
    perfect, paper = experiment.knowledge == "perfect", experiment.frame == "paper"
    assumed = [name for name, given in (("delays", link.taps), ("Dopplers", link.max_doppler)) if given is None]
    return [
        experiment.direction,
        {"block": "block model", "link": "full link", "radio": f"full link with stepped {stepped}"}[engine],
        *["one uplink waveform for all"] * (engine == "radio" and not _WAVEFORM_COLUMNS.isdisjoint(point.labels)),
        *["perfect CSI"] * perfect,
        *["one channel matrix per frame"] * paper,
        *[f"estimator's grid of {' and '.join(assumed)} sized from the true channel"]
        * bool(paper and assumed and not perfect),
        *["BER after Reed-Solomon decoding"] * link.fec,
    ]


def marks_of(row: Row) -> list[str]:
    """The kinds of note that put the row's result in doubt."""
    return kinds_in(str(row.get("note", "")))


def user_bers(row: Row) -> list[float]:
    """Empty if the point has one user."""
    return [value for name, value in row.items() if name.startswith(USER_BER)]


def papr_shares(row: Row) -> list[float]:
    """See `ccdf`. Empty if the row has none."""
    words = map(_value, str(row.get("papr_ccdf", "")).split())
    return [share for share in words if isinstance(share, float) and 0 < share <= 1]


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_lossy(row: Row) -> bool:
    return row["frames_lost"] > NOTABLE * row["frames"]


def settings_columns(row: Row) -> list[str]:
    names = list(row)
    return names[: names.index("bits")]


def printed(rows: list[Row]) -> list[list[str]]:
    """The main columns as text for a screen, with their titles first."""
    names = settings_columns(rows[0]) + ["snr_measured_db"] * all("snr_measured_db" in row for row in rows)
    marked, several = any(map(marks_of, rows)), any(map(user_bers, rows))
    lines = [
        [
            *(f"{row[name]:.4g}" if isinstance(row[name], float) else str(row[name]) for name in names),
            f"{row['ber']:.2e}" if row["errors"] else f"< {row['ber_high']:.1e}" if row["bits"] else "-",
            f"{row['ber_low']:.1e} to {row['ber_high']:.1e}" if row["bits"] else "-",
            "-" if math.isnan(row["bler"]) else f"{row['bler']:.2g}",
            str(row["frames"]),
            f"{row['frames_lost']}{' (over 1%)' * is_lossy(row)}",
            *[" ".join("-" if math.isnan(ber) else f"{ber:.1e}" for ber in user_bers(row))] * several,
            *[", ".join(marks_of(row))] * marked,
        ]
        for row in rows
    ]
    titles = [
        *names,
        "BER",
        "95% interval",
        "BLER",
        "frames",
        "lost",
        *["each user's BER"] * several,
        *["note"] * marked,
    ]
    return [titles, *lines]


def origins(rows: list[Row]) -> list[str]:
    """A line for each source and method among the rows."""
    return list(dict.fromkeys(f"{row['source'].capitalize()}: {row['method'].replace(' / ', ', ')}" for row in rows))


def csv_of(rows: list[Row]) -> bytes:
    """A point with fewer users than another has NaN for those that it lacks."""
    text, names = io.StringIO(), list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([names, *([_cell(row.get(name, math.nan)) for name in names] for row in rows)])
    return text.getvalue().encode(errors="replace")


def read_results(place: Path) -> list[Row]:
    """The rows of a campaign's folder, or of its CSV file."""
    path = place / RESULTS if os.path.isdir(place) else place  # noqa: PTH112
    advice = "Give the folder that `afdm sweep` wrote."
    try:
        lines = list(csv.DictReader(io.StringIO(read_text(path, _MAX_BYTES)), restval=""))
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}. {advice}") from None
    if not lines or any(name not in lines[0] for name in _NUMBERS) or "bits" in list(lines[0])[:1]:
        raise InputError(f"{path} needs rows with a setting and then the columns {', '.join(_NUMBERS)}. {advice}")
    rows = [{name: _value(text) for name, text in line.items() if name is not None} for line in lines]
    for number, row in enumerate(rows, 2):
        if wrong := [name for name in (*_NUMBERS, "snr_measured_db") if isinstance(row.get(name), str)]:
            raise InputError(f"{path}, line {number}: {wrong[0]} is {row[wrong[0]]!r}, which is not a number.")
        drawn = ("ber", "ber_low", "ber_high") if row["errors"] else ("ber_high",)
        if not (all(0 <= float(row[name]) <= 1 for name in drawn) and row["ber_high"]):
            raise InputError(f"{path}, line {number}: the BER or its interval is impossible. {advice}")
    return rows if "bler" in rows[0] else [_from_release(row) for row in rows]


def _from_release(row: Row) -> Row:
    """Release 0.1.0 wrote no notes, and ran without the code whatever its `fec` column says."""
    fallback, downlink = row.get("frames_fallback"), str(row.get("method")).startswith("downlink")
    if downlink and isinstance(fallback, float) and fallback > NOTABLE * row["frames"]:
        row = {**row, "note": f"{FALLBACK}: some frames were not precoded as asked."}
    return {**row, "fec": "ignored (uncoded)"} if row.get("fec") == "true" else row


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.startswith(tuple("=+-@")):
        # Only a file's name begins so. This is the same file, and no spreadsheet takes it for a formula.
        return f"./{value}"
    return ("NaN" if math.isnan(value) else f"{value:.10g}") if isinstance(value, float) else value


def _value(text: str) -> float | str:
    """An infinity stays text, since no axis can hold it."""
    try:
        return text if math.isinf(number := float(text)) else number
    except ValueError:
        return text
