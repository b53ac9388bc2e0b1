"""The fair axes of a table, and what `afdm plot` and `table.plot()` make of them."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.special import erfc

import transceiver as tr
from transceiver.experiments.sweep.plots import plot_campaigns

PAPER = {"experiment.frame": "paper", "frame.downlink_symbols": 4, "run.frames": 10}
PRECODERS = ["rslp", "mmse", "mmse-receiver"]
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def table():
    return tr.sweep({"channel.snr": [4, 8, 12], "link.precoder": PRECODERS}, PAPER, workers=1)


def legend(figure):
    """Each entry's colour and marker."""
    (drawn,) = figure.legends
    pairs = zip(drawn.get_texts(), drawn.legend_handles, strict=True)
    return {text.get_text(): (line.get_color(), line.get_marker()) for text, line in pairs}


def test_goodput_and_spectral_efficiency_are_net_of_every_overhead():
    clean = {"channel.profile": "awgn", "channel.snr": 40, "run.frames": 2}
    slp, conventional = tr.sweep({"link.precoder": ["rslp", "mmse-receiver"]}, clean, workers=1).rows
    frame_s = 5120 / slp["goodput_bps"]
    assert (frame_s, conventional["goodput_bps"] * frame_s) == pytest.approx((12.9e-3, 16 * 128), rel=2e-3)
    assert slp["spectral_efficiency"] == pytest.approx(slp["goodput_bps"] / (1.35 * 960e3))
    axes, three_paths = {"frame.pilot_kind": ["zadoff-chu", "embedded"]}, {**PAPER, "channel.snr": 60}
    own, embedded = tr.sweep(axes, {**three_paths, "link.precoder": "mmse-receiver"}, workers=1).rows
    # A pilot symbol for four of data, or a pilot and two guards of 8 in each.
    assert [own["goodput_bps"], embedded["goodput_bps"]] == pytest.approx([128 * 4 / 5 * 12e3, 2 * (64 - 17) * 12e3])


def test_64qam_in_noise_has_the_error_rate_of_the_closed_form():
    settings = {**PAPER, "channel.profile": "awgn", "link.modulation": "64qam", "experiment.knowledge": "perfect"}
    for row in tr.sweep({"link.precoder": ["rslp", "mmse-receiver"]}, {**settings, "run.frames": 100}, workers=1).rows:
        assert row["ber"] == pytest.approx(7 / 24 * erfc((100 / 42) ** 0.5), rel=0.1)


def test_the_papr_is_each_waveforms_own_on_every_engine_and_in_both_directions():
    kinds = {"waveform.kind": ["ofdm", f"{Path(__file__).parent}/plug_ins.py:SingleCarrier"]}
    plain = {"channel.profile": "awgn", "link.precoder": "none", "run.frames": 10}
    uplink = {"channel.profile": "awgn", "experiment.direction": "uplink", "run.frames": 25}
    for settings, engine in (
        (plain, "block"),
        (plain | {"experiment.frame": "paper"}, "block"),
        (plain, "link"),
        (uplink, "block"),
        (uplink, "link"),
    ):
        ofdm, single = tr.sweep(kinds, settings, engine=engine, workers=1).rows
        assert (ofdm["papr_db"], single["papr_db"]) == pytest.approx((9.8, 7.3), abs=0.6)


def test_legends_use_the_fields_names_and_a_scheme_looks_the_same_in_every_figure(table):
    whole = legend(table.plot())
    assert list(whole) == ["regularised SLP", "MMSE precoding", "conventional receiver"]
    assert len(set(whole.values())) == 3
    fewer = legend(table.plot(metric="goodput", curves={"link.precoder": ["mmse-receiver", "mmse"]}))
    assert fewer == {name: whole[name] for name in ("MMSE precoding", "conventional receiver")}
    alone = table.plot(curves={"precoder": "mmse"}, labels=["mine"])
    assert legend(alone) == {"mine": whole["MMSE precoding"]}


def test_the_metric_the_axis_and_the_limits_are_those_asked_for(table):
    (axes,) = table.plot(metric="spectral-efficiency", xlim=(5, 10), ylim=(0, 2)).axes
    assert (axes.get_xlim(), axes.get_ylim(), axes.get_ylabel()) == ((5, 10), (0, 2), "Spectral efficiency (bit/s/Hz)")
    assert axes.lines[0].get_ydata().tolist() == [row["spectral_efficiency"] for row in table.rows[:3]]
    figure = table.plot(metric="bler", x="link.precoder", curves={"snr": [8, 12]}, labels={"SNR 8 dB": "low"})
    assert list(legend(figure)) == ["low", "SNR 12 dB"]
    (line, *_) = table.plot(metric="papr", curves={"snr_db": 8}).axes[0].lines
    assert np.interp(table.rows[1]["papr_db"] + 0.5, *line.get_data(), right=0) <= 0.01 < line.get_ydata()[14]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"metric": "evm"}, "Give one of ber, bler"),
        ({"metric": "prediction-error"}, "no row has a prediction_error_db"),
        ({"x": "speed"}, "It has snr_db, precoder"),
        ({"curves": {"precoder": "zf"}}, "no row has precoder = zf"),
        ({"labels": ["a", "b"]}, "do not fit the 3 curves"),
        ({"labels": {"rslp": "ours"}}, "'regularised SLP'"),
        ({"ylim": (0, 1)}, "above 0"),
        ({"xlim": (3, 3)}, "lower end"),
        ({"note": "none"}, "figure or metadata"),
        ({"out": "a.jpg"}, "must end in"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(table, options, cause):
    with pytest.raises(ValueError, match=cause):
        table.plot(**options)


def test_the_note_is_there_once_and_can_move_to_the_metadata(table, tmp_path):
    uplink = tr.sweep({"channel.snr": [4, 8]}, {**PAPER, "experiment.direction": "uplink"}, workers=1)
    shown = " ".join((table + uplink).plot().get_suptitle().split())
    assert shown.count("Emulated") == shown.count("block model") == shown.count("uplink") == 1
    figure = (table + uplink).plot(tmp_path / "a.pdf", note="metadata")
    figure.savefig(tmp_path / "own.png")
    assert (figure.get_suptitle(), Image.open(tmp_path / "own.png").text["Description"]) == ("", shown)
    assert b"/Subject (Emulated" in (tmp_path / "a.pdf").read_bytes()


@pytest.mark.parametrize(("count", "name"), [(3, "$x^$ _"), (30, "a rather long name " * 5), (150, "")])
def test_the_legend_lies_inside_the_figure_and_covers_nothing(table, count, name):
    figure = plot_campaigns({f"{name}{number}": table.rows[:3] for number in range(count)}, [])
    figure.savefig(io.BytesIO(), dpi=figure.dpi)
    box, (axes,) = figure.legends[0].get_window_extent(), figure.axes
    assert 0 <= box.y0 < box.y1 <= axes.get_tightbbox().y0
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert axes.bbox.height > 1.8 * figure.dpi


def test_a_name_in_chinese_is_drawn_or_else_explained(command):
    assert command("sweep --out 实验 --frames 2 --workers 1 --snr 0,5").status == 0
    assert command("sweep --out other --frames 2 --workers 1 --snr 0,5 --precoder mmse").status == 0
    with warnings.catch_warnings(action="default"):
        said = command("plot 实验 other --out both.svg")
    drawn = Path("both.svg").read_text(encoding="utf-8")
    assert (said.status, "Glyph" in said.stderr) == (0, False)
    assert ("no installed font has '实验'" in said.stderr) == ("\\u5b9e" in drawn) == ("实验" not in drawn)


def test_the_command_takes_the_same_choices(command):
    command("sweep --out a --frames 4 --workers 1 --snr=-5,5 --precoder rslp,mmse,zf --speed 100,300km/h")
    choices = "--curves precoder=rslp,zf --curves speed=100km/h --label ours --label 'N = 64' --xlim -6 6 --ylim -40 -1"
    assert command(f"plot a --out a.svg --metric nmse --x snr {choices} --note metadata").status == 0
    drawn = Path("a.svg").read_text(encoding="utf-8")
    assert [f"<!-- {text}" in drawn for text in ("ours", "N = 64", "NMSE", "−40", "Emulated")] == [1, 1, 1, 1, 0]
    assert "<dc:description>Emulated" in drawn
    assert command("plot a --out b.png --metric papr --curves snr=5").status == 0
    assert "SETTING=VALUES" in command("plot a --curves rslp").stderr
