"""`afdm sweep`, `afdm plot` and `afdm reproduce`, as a user meets them."""

import json
import re
import subprocess
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from helpers import AFDM, free_port
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from transceiver.experiments.axes import column, read_axes
from transceiver.experiments.sweep import workers
from transceiver.experiments.sweep.plots import draw_curves
from transceiver.settings.keys import KEYS
from transceiver.support.errors import InputError

# Some points stop on their precision and some on their budget, and a tracker keeps history in each batch.
LONG = "sweep --snr 0,8,16 --precoder rslp,mmse --frames 400 --precision 0.1"
TINY = "sweep --frames 4 --workers 1"


@pytest.fixture(scope="module")
def single_worker(tmp_path_factory):
    out = tmp_path_factory.mktemp("single")
    subprocess.run([*AFDM, *LONG.split(), "--workers", "1", "--out", out], check=True, capture_output=True)
    return out


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.long
def test_the_results_load_in_pandas(single_worker):
    table = pd.read_csv(single_worker / "results.csv")
    assert " ".join(table).startswith("snr_db precoder bits errors ber ber_low ber_high frames frames_lost ")
    assert all(name.isidentifier() for name in table)
    assert table.snr_db.tolist() == [0, 8, 16] * 2
    assert table.ber.to_numpy() == pytest.approx(table.errors / table.bits)
    assert table.frames.min() < table.frames.max() == 400
    assert set(table.source) == {"emulated"}
    manifest = json.loads((single_worker / "campaign.json").read_text())
    assert (manifest["format"], manifest["seed"], manifest["swept"]["channel.snr"]) == (1, 1, [0, 8, 16])
    assert {"afdm", "numpy"} <= manifest["versions"].keys()
    assert (single_worker / "results.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.long
def test_a_killed_sweep_goes_on_to_the_same_counts(single_worker, command):
    child = subprocess.Popen([*AFDM, *LONG.split(), "--workers", "2", "--out", "out"], stderr=subprocess.DEVNULL)
    try:
        while child.poll() is None and not Path("out/results.csv").exists():
            time.sleep(0.01)
        pool = psutil.Process(child.pid).children(recursive=True)
    finally:
        child.kill()
        child.wait()
    _, alive = psutil.wait_procs(pool, 60)
    assert len(pool) >= 2
    assert not [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]
    whole = pd.read_csv(single_worker / "results.csv")
    assert 0 < pd.read_csv("out/results.csv").frames.sum() < whole.frames.sum()
    assert command(f"{LONG} --workers 2 --out out").status == 0
    assert Path("out/results.csv").read_bytes() == (single_worker / "results.csv").read_bytes()


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_counts(single_worker, command):
    from distributed import LocalCluster

    # Neither a dashboard nor the scheduler's own HTTP port may listen beyond this host.
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=2, scheduler_port=0, **local) as cluster:
        assert command(f"{LONG} --scheduler {cluster.scheduler_address} --out out").status == 0
        assert cluster.scheduler.n_tasks > 3
    assert Path("out/results.csv").read_bytes() == (single_worker / "results.csv").read_bytes()


def test_a_missing_scheduler_is_named(command, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_S", 0.3)
    said = command(f"sweep --out out --scheduler tcp://127.0.0.1:{free_port()}")
    assert said.status == 1
    assert "no Dask scheduler answers" in said.stderr


@pytest.mark.long
def test_files_of_one_name_are_two_curves_and_no_name_is_a_formula(command):
    files = ["a/hall.csv", "b/hall.csv", "c/lab.csv", "=1+1.csv", "@home.csv"]
    for file in map(Path, files):
        file.parent.mkdir(exist_ok=True)
        file.write_text("delay_ns,power_db,doppler_hz\n0,0,0\n")
    assert command(f"{TINY} --snr 0,5 --channel {','.join(files)} --out out").status == 0
    written = list(pd.read_csv("out/results.csv")["channel"].unique())
    assert written == [*files[:3], "./=1+1.csv", "./@home.csv"]
    assert command("plot out --out plot.svg").status == 0
    legend = re.findall(r"<!-- (\S+\.csv) -->", Path("plot.svg").read_text(encoding="utf-8"))
    assert legend == ["a/hall.csv", "b/hall.csv", "lab.csv", "=1+1.csv", "@home.csv"]


@pytest.mark.long
def test_nothing_is_overwritten(command):
    assert command(f"{TINY} --snr 0,5 --out out").status == 0
    Path("out/results.png").write_bytes(b"retouched")
    before = contents("out")
    for other, named in (("--snr 0,6", "channel.snr"), ("--snr 0,5 --seed 2", "run.seed"), ("--snr 0", "channel.snr")):
        said = command(f"{TINY} {other} --out out")
        assert said.status == 2
        assert named in said.stderr
    assert command(f"{TINY} --snr 0:5:5 --out out").status == 0
    assert contents("out") == before
    Path("out/state.json").write_text("{")
    assert "state.json is damaged" in command(f"{TINY} --snr 0,5 --out out").stderr
    Path("theirs").mkdir()
    Path("theirs/results.csv").write_text("mine")
    assert command(f"{TINY} --out theirs").status == 2
    assert contents("theirs") == {"results.csv": b"mine"}


@pytest.mark.parametrize(
    ("flags", "hint"),
    [
        ("--snr 0:30", "start:step:stop"),
        ("--snr 0:0:30", "never leads"),
        ("--snr 30:5:0", "never leads"),
        ("--snr 0:1e-9:30", "larger step"),
        ("--snr 0,,5", "not a number"),
        ("--snr 0:100:300", "from -100 dB to 200 dB"),
        ("--speed 0:100:500", "needs a unit"),
        ("--precoder rslp,nope", "FILE.py:CLASS"),
        ("--frames 10,20", "comma"),
        ("--snr 0:0.1:30 --seed 1:1:100", "Split it"),
        ("--precision 10", "0.1"),
        ("--workers 0", "--workers"),
        ("--channel eva --lead 400ms --workers 1", "--engine link"),
        ("--frontend usrp", "--engine link"),
        ("--radio emulator:127.0.0.1:1", "--engine radio"),
        ("--engine link --set experiment.knowledge=perfect", "--engine block"),
        ("--engine radio --snr 0,5", "radio.tx_gain"),
        ("--set experiment.truncation=1", "experiment.frame=paper"),
        ("--subcarriers 16,64 --set waveform.prefix=32", "waveform.prefix"),
    ],
)
def test_bad_input_names_the_fix_and_leaves_no_files(command, flags, hint):
    said = command(f"sweep --out out {flags}")
    assert said.status == 2
    assert hint in said.stderr
    assert not list(Path().glob("out/*"))


def test_experiment_settings_are_refused_on_the_live_link(command):
    assert "afdm sweep" in command("config --set experiment.knowledge=perfect").stderr


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("channel.snr", "-10:5:0,7", [-10, -5, 0, 7]),
        ("channel.snr", "[0:0.1:0.3]", [0, 0.1, 0.2, 0.3]),
        ("channel.snr", "10:−4:0 dB", [10, 6, 2]),
        ("link.lead", "1,2,4ms", [1e-3, 2e-3, 4e-3]),
        ("link.lead", "500us:500us:1ms", [5e-4, 1e-3]),
        ("channel.speed", "0:36:72km/h", [0, 10, 20]),
        ("link.taps", "auto,9,9", [None, 9]),
        ("channel.uplink_snr", "5,auto", [5, None]),
        ("link.precoder", "RSLP, a.py:B", ["rslp", "a.py:B"]),
        ("radio.device", "driver=uhd,serial=1", ["driver=uhd,serial=1"]),
    ],
)
def test_lists_and_ranges(name, text, values):
    assert read_axes({name: text}) == {name: values}


@pytest.mark.filterwarnings("ignore:.*A range is start")
@given(st.integers(-50, 50), st.integers(1, 9), st.integers(-50, 50))
def test_a_range_has_both_ends(start, size, stop):
    step = size if stop >= start else -size
    wanted = list(range(start, stop + step // size, step))
    assert read_axes({"channel.snr": f"{start}:{step}:{stop}"})["channel.snr"] == wanted


@given(st.sampled_from(sorted(KEYS)), st.text("0123456789:,.-e/ms[]", max_size=12))
def test_any_text_is_read_or_refused(name, text):
    try:
        values = read_axes({name: text})[name]
    except InputError as error:
        values = [part for part in str(error).split() if part == name]
    assert values


def test_each_setting_has_a_column_of_its_own():
    names = [column(name) for name in KEYS if name != "run.frames"]
    assert len({*names, "bits", "errors", "frames", "source", "method"}) == len(names) + 5


def test_no_errors_is_drawn_as_a_bound_and_lost_frames_are_marked():
    def row(snr, errors, lost):
        return {
            "snr_db": snr,
            "errors": errors,
            "ber": errors / 1e4,
            "ber_low": 0,
            "ber_high": 0.02,
            "frames": 100,
            "frames_lost": lost,
        }

    axes = Figure().subplots()
    draw_curves(axes, {"a": [row(0, 100, 2), row(5, 10, 1), row(10, 0, 0)]}, "snr_db")
    drawn = {line.get_marker(): line.get_xydata().tolist() for line in axes.lines if len(line.get_xdata())}
    assert (drawn["o"], drawn["v"], drawn["x"]) == ([[0, 0.01], [5, 0.001]], [[10, 0.02]], [[0, 0.01]])


@pytest.mark.long
def test_plot_overlays_campaigns(command, single_worker):
    assert command(f"{TINY} --snr -5:5:5 --set waveform.kind=ofdm --out ofdm --json r.json").status == 0
    assert [point["snr_db"] for point in json.loads(Path("r.json").read_text())["points"]] == [-5, 0, 5]
    assert command(f"plot ofdm {single_worker} --out both.svg").status == 0
    drawing = Path("both.svg").read_text()
    assert "<!-- ofdm -->" in drawing
    assert f"<!-- {single_worker.name}, regularised SLP -->" in drawing
    Path("other.csv").write_text("a,b\n1,2\n")
    assert [command(f"plot {words}").status for words in ("", "nowhere", "other.csv", "ofdm --out a.doc")] == [2] * 4


@pytest.mark.parametrize(
    "cells", ["inf,9,1,.1,0,.2", "5,9,1,.1,0,NaN", "5,9,1,inf,0,.2", "5,9,1,-1,0,.2", "5,9,0,0,0,0"]
)
def test_an_edited_table_is_plotted_or_refused(command, cells):
    Path("a.csv").write_text(f"snr_db,bits,errors,ber,ber_low,ber_high,frames,frames_lost\n{cells},4,0\n")
    said = command("plot a.csv --out a.svg")
    assert said.status == 0 if cells.startswith("inf") else "a.csv, line 2" in said.stderr


@pytest.mark.long
def test_reproduce_writes_every_figure_and_verdict(command):
    assert command("reproduce --out out --draws 6 --workers 1 --json claims.json").status == 0
    for number in range(1, 9):
        assert Path(f"out/fig{number}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/fig{number}.pdf").read_bytes().startswith(b"%PDF")
        assert set(pd.read_csv(f"out/fig{number}.csv").source) == {"emulated"}
    assert pd.read_csv("out/fig5.csv").method.str.contains("perfect CSI / one channel matrix").all()
    claims = json.loads(Path("claims.json").read_text())["claims"]
    assert {claim["figure"] for claim in claims} == set(range(1, 9))
    assert Path("out/claims.md").read_text().count("Verdict: ") == len(claims)
    # Six draws cannot settle a ratio.
    assert {claim["verdict"] for claim in claims if claim["figure"] == 2} == {"too close to tell"}
    assert command("reproduce --out out --quick").status == 2
