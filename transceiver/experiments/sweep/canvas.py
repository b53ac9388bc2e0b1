"""Figures that are fit for a paper: one column wide, with embedded fonts, and a note on where the numbers are from."""

import io
import textwrap
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from transceiver.support.errors import InputWarning
from transceiver.support.files import write_bytes

_FAMILY = "STIXGeneral"
_STYLE: Any = {
    "font.size": 8,
    "font.family": _FAMILY,
    "mathtext.fontset": "stix",
    "legend.fontsize": 7,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,
}
_WIDTH, _HEIGHT = 3.5, 3.1
# What a line of the legend and of the note holds, in characters.
_LEGEND_LINE, _NOTE_LINE = 56, 75
_MAX_CURVES_NAMED, _MAX_LABEL = 40, 200


class PaperFigure(Figure):
    """However it is saved, its fonts are embedded and its `note` is in the file's metadata."""

    note = ""

    def savefig(self, fname: Any, **options: Any) -> None:
        kind = options.get("format") or Path(str(fname)).suffix[1:].lower() or "png"
        own: dict[str, dict[str, Any]] = {
            "pdf": {"Subject": self.note, "CreationDate": None},
            "png": {"Description": self.note},
        }
        if metadata := own.get("png" if kind == "svg" else kind):
            options["metadata"] = metadata | (options.get("metadata") or {})
        with paper_style():
            super().savefig(fname, **{"dpi": 220, **options})

    def _repr_png_(self) -> bytes:
        """For a notebook."""
        self.savefig(data := io.BytesIO(), format="png", dpi=150)
        return data.getvalue()


def paper_style() -> Any:
    return matplotlib.rc_context(_STYLE)


def new_figure(note: str, panels: int = 1, share_y: bool = True, shows_note: bool = True) -> tuple[Figure, list[Axes]]:
    """Panels side by side, under a line that says where the numbers come from."""
    figure = PaperFigure((_WIDTH * panels, _HEIGHT), layout="constrained")
    figure.note = note
    if shows_note:
        (text,), families = writable([textwrap.fill(note, _NOTE_LINE * panels)])
        figure.suptitle(text, fontsize=6.5, color="0.3", family=families)
    return figure, list(figure.subplots(1, panels, squeeze=False, sharey=share_y)[0])


def legend_below(figure: Figure, axes: Axes, curves: int) -> None:
    """There it covers nothing. The figure grows to hold it. The first so many entries are `curves`."""
    entries: list[tuple[Any, str]] = list(zip(*axes.get_legend_handles_labels(), strict=True))
    if curves > _MAX_CURVES_NAMED:
        more = Line2D([], [], linestyle="none"), f"and {curves - _MAX_CURVES_NAMED} more curves"
        entries[_MAX_CURVES_NAMED:curves] = [more]
    if not entries:
        return
    labels, families = writable([label[:_MAX_LABEL] for _, label in entries])
    # A Chinese character is about two Latin ones wide, and has three bytes.
    widest = max((len(label) + len(label.encode())) // 2 for label in labels)
    columns, line = min(max(_LEGEND_LINE // (widest + 6), 1), 4), _LEGEND_LINE * max(map(len, labels)) // widest
    labels = [textwrap.fill(label, line, drop_whitespace=False) for label in labels]
    style = {"frameon": False, "prop": {"family": families, "size": 7}, "columnspacing": 1.2, "handlelength": 2.6}
    legend = figure.legend([each for each, _ in entries], labels, loc="outside lower center", ncols=columns, **style)
    figure.set_figheight(_HEIGHT - 0.3 + legend.get_window_extent().height / figure.dpi)


def writable(texts: list[str]) -> tuple[list[str], list[str]]:
    """Users' texts in a form that matplotlib shows as it is, and the font families that they need."""
    families, lacking = [_FAMILY], set("".join(texts)) - {"\n"}
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != _FAMILY, font.name))
    for font in fonts:
        # A font of last resort has a box for every character.
        if lacking and (font.weight, font.style) == (400, "normal") and not font.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                has = font_manager.get_font(font.fname).get_char_index
                if found := {each for each in lacking if has(ord(each))}:
                    families, lacking = [*families, font.name], lacking - found
    if lacking:
        warnings.warn(
            f"no installed font has {''.join(sorted(lacking)[:10])!r}, so the figure shows the characters' codes. Give "
            "other labels, or install a font such as Noto Sans CJK and delete matplotlib's list of fonts in "
            f"{matplotlib.get_cachedir()}.",
            InputWarning,
            stacklevel=1,
        )
    codes = {ord(each): each.encode("unicode_escape").decode() for each in lacking}
    return [text.translate(codes).replace("$", r"\$") for text in texts], list(dict.fromkeys(families))


def save_figure(figure: Figure, paths: Iterable[Path]) -> None:
    """Write it in the format of each path's suffix."""
    for path in paths:
        figure.savefig(data := io.BytesIO(), format=path.suffix[1:].lower())
        write_bytes(path, data.getvalue())
