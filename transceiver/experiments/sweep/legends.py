"""What a curve is called, and how it looks. A scheme has the same colour and marker in every figure."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

from transceiver.emulator.channel.profiles import standard_name
from transceiver.experiments.sweep.table import Row, is_number

LineStyle = dict[str, Any]

# Okabe and Ito's colours, and then some of Tol's. The triangle that points down is kept for upper bounds.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_PLUGIN_COLOURS, _PLUGIN_MARKERS = ("#882255", "#999933", "#332288", "#44AA99", "#AA4499"), "^<>dH"
_MARKERS = "osDPX*ph"
_DASHES = ("-", "--", "-.", ":")
# The choices that make a scheme, with the usual one first. Each other has its name, its colour and its marker.
_SCHEMES: dict[str, dict[str, tuple[str, int, str]]] = {
    "waveform": {
        "afdm": ("AFDM", 0, "o"),
        "otfs": ("OTFS", 1, "D"),
        "ocdm": ("OCDM", 2, "P"),
        "ofdm": ("OFDM", 6, "s"),
    },
    "precoder": {
        "rslp": ("regularised SLP", 0, "o"),
        "slp": ("SLP", 5, "p"),
        "mmse": ("MMSE precoding", 2, "D"),
        "zf": ("ZF precoding", 3, "P"),
        "none": ("no precoding", 6, "X"),
        "mmse-receiver": ("conventional receiver", 1, "s"),
    },
    "estimator": {
        "sbl": ("SBL", 0, "o"),
        "sbl-gaussian": ("SBL with a Gaussian prior", 5, "h"),
        "omp": ("OMP", 4, "*"),
        "mmse": ("LMMSE estimator", 3, "h"),
    },
    "predictor": {"tracker": ("tracker", 0, "o")},
    "detector": {"mmse": ("MMSE", 0, "o"), "one-tap": ("one-tap", 4, "X")},
    "pilot_kind": {"zadoff-chu": ("Zadoff-Chu pilot", 0, "o"), "embedded": ("embedded pilot", 4, "p")},
}
AXES = {
    "snr_db": ("SNR (dB)", 1.0),
    "uplink_snr_db": ("Uplink SNR (dB)", 1.0),
    "snr_measured_db": ("Measured SNR (dB)", 1.0),
    "tx_gain_db": ("Transmit gain (dB)", 1.0),
    "amplifier_backoff_db": ("Back-off (dB)", 1.0),
    "lead_s": ("Lead (ms)", 1e3),
    "cycle_s": ("Cycle (ms)", 1e3),
    "delay_spread_s": ("Delay spread (ns)", 1e9),
    "speed_m_s": ("Speed (km/h)", 3.6),
    "spacing_hz": ("Spacing (kHz)", 1e-3),
    "frequency_hz": ("Carrier (GHz)", 1e-9),
}
"""The title of a column's axis, and the factor to its unit."""
_PHRASES = {
    ("fec", "true"): "coded",
    ("fec", "false"): "uncoded",
    ("predict", "true"): "predicted",
    ("predict", "false"): "last estimate held",
    ("cycle_s", "auto"): "long frame",
    ("amplifier_backoff_db", "auto"): "linear amplifier",
    ("knowledge", "perfect"): "perfect CSI",
    ("knowledge", "estimated"): "estimated CSI",
}


def shown(value: Any) -> str:
    return f"{value:.6g}" if is_number(value) else str(value).lower() if isinstance(value, bool) else str(value)


def named(column: str, value: Any) -> str:
    """A setting's value in the field's words."""
    text = shown(value)
    if column in _SCHEMES:
        return _SCHEMES[column][text][0] if text in _SCHEMES[column] else text
    if column in AXES and is_number(value):
        name, unit = AXES[column][0].rstrip(")").split(" (")
        amount = f"{value * AXES[column][1]:.6g} {unit}"
        return amount if column == "speed_m_s" else f"{name if 'SNR' in name else name.lower()} {amount}"
    if column in ("antennas", "users", "paths"):
        return f"{text} {column.removesuffix('s' * (text == '1'))}"
    if column == "modulation" or (column == "channel" and standard_name(text) and text not in ("paper", "flat")):
        return text.upper()
    if column in ("channel", "direction"):
        return text
    return _PHRASES.get((column, text)) or (
        f"N = {text}" if column == "subcarriers" else f"{column.replace('_', ' ')} {text}"
    )


def line_styles() -> Iterator[LineStyle]:
    """For curves that are no schemes."""
    for colour, marker, dash in zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES)):
        yield {"color": colour, "marker": marker, "linestyle": dash, "markerfacecolor": "none"}


def scheme_styles(curves: Sequence[Row]) -> list[LineStyle]:
    """From a row of each curve. The curves of one scheme differ in their dashes, and in colour if there is no other."""
    columns = [name for name in _SCHEMES if len({row.get(name) for row in curves} - {None}) > 1] or ["precoder"]
    looks, styles, before = [_look(row, columns) for row in curves], [], Counter[tuple[str, str]]()
    for colour, marker in looks:
        count, colours = before[colour, marker], [colour, *(each for each in _COLOURS if each != colour)]
        before[colour, marker] += 1
        own = colours[count % len(colours)] if len(set(looks)) == 1 else colour
        fill = own if count // len(_DASHES) % 2 else "none"
        styles.append(
            {"color": own, "marker": marker, "linestyle": _DASHES[count % len(_DASHES)], "markerfacecolor": fill}
        )
    return styles


def _look(row: Row, columns: Sequence[str]) -> tuple[str, str]:
    """The colour of its first choice that is not the usual one, and the marker of its last."""
    looks = []
    for column in columns:
        usual, known = next(iter(_SCHEMES[column])), _SCHEMES[column]
        if (value := str(row.get(column, usual))) not in known:
            code = zlib.crc32(value.rpartition(":")[2].encode(errors="replace"))
            looks.append((_PLUGIN_COLOURS[code % 5], _PLUGIN_MARKERS[code // 5 % 5]))
        elif value != usual:
            looks.append((_COLOURS[known[value][1]], known[value][2]))
    return (looks[0][0], looks[-1][1]) if looks else (_COLOURS[0], "o")
