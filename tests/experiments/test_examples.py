"""The scripts in examples/, run small as a user runs them. None has a `__main__` guard."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.long


@pytest.fixture
def example(examples, tmp_path):
    def run(name, frames, figure):
        """What it printed, and its table."""
        source = (examples / name).read_text(encoding="utf-8")
        (tmp_path / name).write_text(f"{source}\ntable.to_pandas().to_csv('table.csv')\n", encoding="utf-8")
        done = subprocess.run([sys.executable, name, str(frames)], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("Emulated") == 1
        assert (tmp_path / figure).stat().st_size > 10_000
        return done.stdout, pd.read_csv(tmp_path / "table.csv")

    return run


def test_afdm_and_otfs_are_alike_and_one_tap_ofdm_has_a_floor(example):
    curves = dict(list(example("compare_waveforms.py", 200, "waveforms.png")[1].groupby("waveform")))
    afdm, otfs = (np.interp(3, -np.log10(own.ber + 1e-9), own.snr_db) for own in (curves["afdm"], curves["otfs"]))
    assert 12 < afdm < 22
    assert abs(afdm - otfs) < 1
    assert curves["ofdm"].ber.min() > 1e-2


def test_precoding_wins_when_slow_and_the_conventional_receiver_when_fast(example):
    table = example("goodput_against_speed.py", 4, "goodput.png")[1]
    goodput = table.pivot_table("goodput_bps", "speed_m_s", ["precoder", "antennas"])
    assert goodput.iloc[0]["rslp", 1] > 2 * goodput.iloc[0]["mmse-receiver", 1]
    assert goodput.iloc[4]["rslp", 4] > 1.3 * goodput.iloc[4]["rslp", 1]
    assert goodput.iloc[-1].idxmax() == ("mmse-receiver", 1)


def test_a_predictor_in_the_script_runs_on_two_workers(example):
    errors = example("own_predictor.py", 8, "predictors.png")[1].pivot_table(
        "prediction_error_db", "speed_m_s", "predictor"
    )
    assert errors.StraightLine.iloc[0] < -12
    assert errors.tracker.iloc[-1] < errors.StraightLine.iloc[-1] - 3


def test_an_extended_sweep_has_the_counts_of_one_run(example):
    printed, table = example("grow_a_sweep.py", 100, "grown.png")
    assert "The counts are the same." in printed
    assert set(table.frames) == {200}
