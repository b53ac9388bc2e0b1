"""`afdm sweep` and `afdm plot`, from Python."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from transceiver.experiments.axes import column, given_axes, label_of
from transceiver.experiments.key_use import INCIDENTAL, Engine, values_of
from transceiver.experiments.notes import summary
from transceiver.experiments.sweep.planning import planned
from transceiver.experiments.sweep.run import Sweep
from transceiver.experiments.sweep.table import Row, origins, printed, settings_columns
from transceiver.support.errors import InputError, InputWarning

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


def sweep(
    axes: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    engine: Engine = "block",
    precision: float = 0.1,
    workers: int | None = None,
    scheduler: str | None = None,
    preset: str = "paper",
    config: str | PathLike[str] | None = None,
) -> "Table":
    """Measure every combination of the `axes`, as `afdm sweep` does. The caller needs no `__main__` guard.

    A plug-in is a class, or FILE.py:CLASS. What puts a point in doubt is in its `note`, and is also a warning.

    Args:
        axes: each key's values, as a list, an array or a text such as "0:5:30".
        settings: the same for all points, by key. `run.frames` is each point's budget, and is 2000 by default.
        out: a folder that keeps the counts. A later call goes on from them. Without it nothing is written.
        engine: `block`, `link` or `radio`.
        precision: a point stops when its 95 % interval is ± this share of its BER. 0 never stops early.
        workers: how many processes to use, by default one for each core. 1 stays in this one.
        scheduler: the address of a Dask cluster to use instead.
        preset, config: as for `run_link`.

    Raises:
        ValueError: a setting or a plug-in is wrong. The message names it, and the fix.

    >>> import transceiver as tr
    >>> table = tr.sweep({"channel.snr": [5, 15]}, {"run.frames": 20}, workers=1)
    >>> [(row["snr_db"], row["bits"], row["source"]) for row in table.rows]
    [(5.0, 102400, 'emulated'), (15.0, 102400, 'emulated')]
    """
    if engine not in get_args(Engine):
        raise InputError(f"engine cannot be {engine!r}. Give one of {', '.join(get_args(Engine))}.")
    folder, file = (None if path is None else Path(path) for path in (out, config))
    _, campaign = planned(lambda: given_axes(axes or {}, settings or {}), preset, file, engine, precision, folder)
    job = Sweep(campaign, folder)
    job.run(workers, scheduler, lambda _: None)
    for message in summary(job.notes()):
        warnings.warn(message, InputWarning, stacklevel=2)
    return Table(job.rows(), [values_of(point.asked) for point in campaign.points])


class Table:
    """A sweep's results. `a + b` has the rows of both, with a column for each setting in which they differ.

    Attributes:
        rows: a dict for each point, with the columns of results.csv.
    """

    def __init__(self, rows: list[Row], settings: list[dict[str, Any]]) -> None:
        self.rows, self._settings = rows, settings

    def __repr__(self) -> str:
        lines = printed(self.rows)
        widths = [max(map(len, texts)) for texts in zip(*lines, strict=True)]
        return "\n".join([*origins(self.rows), *("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)])

    def __add__(self, other: "Table") -> "Table":
        if not isinstance(other, Table):
            return NotImplemented
        rows, settings = self.rows + other.rows, self._settings + other._settings
        shown = dict.fromkeys(name for row in rows for name in settings_columns(row))
        keys = {column(key): key for key in settings[0] if not key.startswith(("run.frames", *INCIDENTAL))}
        shown |= dict.fromkeys(name for name, key in keys.items() if len({own[key] for own in settings}) > 1)
        labels = ({name: label_of(own[keys[name]]) for name in shown} for own in settings)
        return Table([own | row for own, row in zip(labels, rows, strict=True)], settings)

    def to_pandas(self) -> "pandas.DataFrame":
        """It needs pandas, which this package does not install."""
        import pandas

        return pandas.DataFrame(self.rows)

    def plot(
        self,
        out: str | PathLike[str] | None = None,
        *,
        metric: str = "ber",
        x: str | None = None,
        curves: Mapping[str, Any] | None = None,
        labels: Sequence[str] | Mapping[str, str] = (),
        xlim: tuple[float, float] | None = None,
        ylim: tuple[float, float] | None = None,
        note: Literal["figure", "metadata"] = "figure",
    ) -> "Figure":
        """Draw it as `afdm plot` does, and return the matplotlib figure.

        Args:
            out: a .png, .pdf or .svg file to write.
            metric: `ber`, `bler`, `goodput`, `spectral-efficiency`, `papr`, `papr-db`, `prediction-error` or `nmse`.
            x: the setting along the horizontal axis. By default the SNR, if that varies.
            curves: keep only the rows with these values, such as `{"link.precoder": ["rslp", "mmse"]}`.
            labels: the legend's entries, one for each curve, or a new one for some of those that it has.
            xlim, ylim: the ends of the axes, in the units that they show.
            note: where the line goes that says how the numbers were made. A saved file's metadata always has it.
        """
        from transceiver.experiments.sweep.plots import PlotOptions, plot_campaigns  # slow to import

        options = PlotOptions(metric, x, curves or {}, labels, xlim, ylim, note)
        return plot_campaigns({"": self.rows}, [] if out is None else [Path(out)], options)
