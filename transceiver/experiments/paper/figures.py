"""Figures 1 to 8: each is a table, and a drawing of that table alone."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from transceiver.experiments.paper import curves as c
from transceiver.experiments.paper.claims import Measurements
from transceiver.experiments.paper.probes import constellation
from transceiver.experiments.sweep.canvas import new_figure, paper_style, save_figure
from transceiver.experiments.sweep.legends import line_styles
from transceiver.experiments.sweep.plots import draw_curves
from transceiver.experiments.sweep.table import Row, csv_of
from transceiver.metrics.intervals import Series, decibels
from transceiver.support.files import write_bytes

_MODEL = "Emulated, block model, N = 64, 625 km/h."
_ASSUMED = f"{_MODEL} As in the paper, the downlink sees the uplink's channel matrix unchanged."
_BOUND = "BCRB"
_ITERATIONS_SHOWN = 40


def write_figures(folder: Path, seed: int, measured: Measurements, rows: dict[str, list[Row]]) -> None:
    """Write fig1 to fig8 as PNG, PDF and CSV. `rows` holds the BER points of each family of curves."""
    figures: list[tuple[list[Row], Callable[[list[Row]], Figure]]] = [
        (list(_convergence_rows(measured)), _convergence),
        (list(_nmse_rows(measured)), _nmse),
        (rows["uplink"], _ber(f"{_MODEL} Uplink, QPSK, MMSE equaliser; the data see the pilot's channel matrix.")),
        (list(_constellation_rows(seed)), _constellations),
        (rows["perfect"], _ber(f"{_ASSUMED} Perfect CSI. QP and SOCP ran on the first eighth of the draws.")),
        (rows["estimated"], _ber(f"{_ASSUMED} CSI from one pilot, by SBL.")),
        (rows["truncated"], _ber(f"{_ASSUMED} QPSK, SLP on a truncated matrix.")),
        (rows["lead"], _ber(f"{_MODEL} The channel moves on. QPSK, regularised SLP, 20 dB.", "lead_s")),
    ]
    with paper_style():
        for number, (table, draw) in enumerate(figures, 1):
            write_bytes(folder / f"fig{number}.csv", csv_of(table))
            save_figure(draw(table), [folder / f"fig{number}.{kind}" for kind in ("png", "pdf")])


def _grouped(rows: list[Row], column: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def _column(rows: list[Row], name: str) -> list[float]:
    return [row[name] for row in rows]


def _convergence_rows(measured: Measurements) -> Iterator[Row]:
    for paths, run in measured.convergence.items():
        for step, norm in enumerate(run.norms.mean(axis=0).tolist(), 1):
            stopped = float((run.iterations <= step).mean())
            yield {
                "paths": paths,
                "iteration": step,
                "norm": norm,
                "converged": stopped,
                "draws": len(run.norms),
                "source": "emulated",
            }


def _convergence(rows: list[Row]) -> Figure:
    figure, (norms, shares) = new_figure(
        f"{_MODEL} SBL on one pilot at 20 dB, over {rows[0]['draws']} draws.", 2, False
    )
    for (paths, own), style in zip(_grouped(rows, "paths").items(), line_styles(), strict=False):
        shown = own[:_ITERATIONS_SHOWN]
        norms.plot(_column(shown, "iteration"), _column(shown, "norm"), label=f"P = {paths}", markevery=4, **style)
        shares.plot(_column(own, "iteration"), _column(own, "converged"), markevery=10, **style)
    norms.set(xlabel="Iteration", ylabel=r"Mean of $\Vert\mu\Vert_2$")
    shares.set(xlabel="Iteration", ylabel="Share of draws that have converged")
    norms.legend()
    return figure


def _nmse_rows(measured: Measurements) -> Iterator[Row]:
    def row(name: str, snr: float, nmse: Series, mse: Series) -> Row:
        spread = 1.96 * float(np.std(nmse.sums) * np.sqrt(len(nmse.sums))) / nmse.count
        levels = {
            "nmse_db": nmse.mean,
            "nmse_low_db": nmse.mean - spread,
            "nmse_high_db": nmse.mean + spread,
            "mse_db": mse.mean,
        }
        return {
            "curve": name,
            "snr_db": snr,
            **{k: decibels(v, np.nan) for k, v in levels.items()},
            "draws": nmse.count,
            "source": "emulated",
        }

    for name in c.ESTIMATORS:
        yield from (row(name, snr, t.nmse, t.mse) for snr, t in measured.curves[c.Curve("uplink", name)].items())
    yield from (row(_BOUND, snr, bound.nmse, bound.mse) for snr, bound in measured.bounds.items())


def _nmse(rows: list[Row]) -> Figure:
    figure, (axes,) = new_figure(f"{_MODEL} One pilot (root 1), 3 delays by 5 Dopplers, {rows[0]['draws']} draws.")
    for (name, own), style in zip(_grouped(rows, "curve").items(), line_styles(), strict=False):
        look = {"color": "black", "linestyle": ":"} if name == _BOUND else style
        axes.plot(_column(own, "snr_db"), _column(own, "nmse_db"), label=name, **look)
    axes.set(xlabel="SNR (dB)", ylabel="NMSE (dB)")
    axes.legend()
    return figure


def _constellation_rows(seed: int) -> Iterator[Row]:
    for modulation in c.MODULATIONS:
        for sent, got in zip(*(values.tolist() for values in constellation(seed, modulation)), strict=True):
            yield {
                "modulation": modulation,
                "sent_i": sent.real,
                "sent_q": sent.imag,
                "i": got.real,
                "q": got.imag,
                "source": "emulated",
            }


def _constellations(rows: list[Row]) -> Figure:
    figure, panels = new_figure(
        f"{_ASSUMED} SLP with perfect CSI at 20 dB on a draw of median power, coloured by what was sent.", 2
    )
    reach = 1.05 * np.abs([_column(rows, "i"), _column(rows, "q")]).max()
    for axes, (modulation, own) in zip(panels, _grouped(rows, "modulation").items(), strict=True):
        meant = np.arctan2(_column(own, "sent_q"), _column(own, "sent_i"))
        angles, sector = np.unique(meant.round(6), return_inverse=True)
        for edge in angles + np.pi / len(angles):
            axes.plot([0, 2 * reach * np.cos(edge)], [0, 2 * reach * np.sin(edge)], color="0.4", linewidth=0.5)
        axes.scatter(_column(own, "i"), _column(own, "q"), 2, np.array(["#0072B2", "#D55E00"])[sector % 2])
        axes.set(title=modulation.upper(), xlabel="I", xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    panels[0].set_ylabel("Q")
    return figure


def _ber(method: str, x: str = "snr_db") -> Callable[[list[Row]], Figure]:
    def draw(rows: list[Row]) -> Figure:
        groups = _grouped(rows, "modulation")
        figure, panels = new_figure(f"{method} 95% intervals.", len(groups), share_y=False)
        for axes, (modulation, own) in zip(panels, groups.items(), strict=True):
            draw_curves(axes, _grouped(own, "curve"), x)
            axes.legend()
            if len(groups) > 1:
                axes.set_title(modulation.upper())
            if x == "lead_s":
                leads = [1e3 * lead for lead in c.LEADS_S]
                axes.set_xscale("log")
                axes.set_xticks(leads, [f"{lead:g}" for lead in leads])
                axes.set_xticks([], minor=True)
        return figure

    return draw
