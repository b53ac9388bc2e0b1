"""A user's own estimator and precoder."""

import subprocess
from pathlib import Path

import pytest
from helpers import AFDM, afdm, free_port, inline

from transceiver.support.errors import InputWarning

PRECODER = """import numpy as np
class Mine:
    def __init__(self, waveform, order): pass
    def precode(self, paths, symbols, noise_var): return {}
"""
MULTI_USER = "    multi_user = True\n"
WRAPPER = """class Mine:
    multi_user = True
    def __init__(self, waveform, order): self.inner = tr.MultiUserPrecoder(waveform, order)
    def precode(self, paths, symbols, noise_var=0.0, *, starts=None):
        return self.inner.precode(paths, symbols, noise_var, starts=starts)
"""
ESTIMATOR = """import transceiver as tr
class Mine:
    def __init__(self, waveform, pilot, max_delay, max_doppler): pass
    def estimate(self, y): return {}
"""


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
@pytest.mark.parametrize("frame", ["link", "paper"])
def test_the_example_precoder_is_the_built_in_mmse(measure, examples, frame, modulation):
    schemes = f"mmse,{examples}/my_precoder.py:MyPrecoder"
    built_in, mine = measure(
        link__precoder=schemes, channel__snr=12, run__frames=8, experiment__frame=frame, link__modulation=modulation
    ).errors
    assert built_in > 100
    assert mine == pytest.approx(built_in, rel=0.1 if modulation == "16qam" else 0.002)


@pytest.mark.parametrize("frame", ["link", "paper"])
def test_the_example_estimator_is_nearly_as_good_as_sbl(measure, examples, frame):
    schemes = f"sbl,{examples}/my_estimator.py:MyEstimator"
    table = measure(link__estimator=schemes, channel__snr=10, run__frames=30, experiment__frame=frame)
    assert table.nmse_db[1] < -13
    assert table.ber[1] < 1.4 * table.ber[0]


@pytest.mark.parametrize(("frame", "modulation"), [("link", "qpsk"), ("paper", "qpsk"), ("paper", "16qam")])
def test_the_multi_user_example_is_the_built_in_mmse(measure, examples, frame, modulation):
    errors = measure(
        link__precoder=f"mmse,{examples}/my_multi_user_precoder.py:MyMultiUserPrecoder",
        radio__antennas=3,
        link__users=2,
        channel__snr=6,
        run__frames=3,
        frame__downlink_symbols=6,
        experiment__frame=frame,
        link__modulation=modulation,
    ).errors
    assert errors[0] > 100
    assert errors[1] == pytest.approx(errors[0], rel=0.1 if modulation == "16qam" else 0.01)


@pytest.mark.parametrize("source", ["class Mine(tr.MultiUserPrecoder): pass", WRAPPER])
def test_a_multi_user_plug_in_serves_one_antenna_and_several(measure, tmp_path, source):
    (tmp_path / "mine.py").write_text(f"import transceiver as tr\n{source}")
    sizes = {"radio__antennas": "1,2", "link__users": "1,2", "experiment__frame": "paper"}
    with pytest.warns(InputWarning):
        errors = measure(link__precoder=f"rslp,{tmp_path}/mine.py:Mine", channel__snr=5, run__frames=3, **sizes).errors
    assert errors.min() > 50
    assert errors[3:].tolist() == pytest.approx(errors[:3].tolist(), rel=0.01)


@pytest.mark.parametrize(
    ("source", "hint"),
    [
        (PRECODER.format("symbols"), "precodes for one antenna, and the BS has 2"),
        (PRECODER.format("symbols") + MULTI_USER, "shaped (antennas, k, n), (2, 1, 64)"),
        (PRECODER.format("np.vstack([symbols] * 2)") + MULTI_USER, "2 times the allowed power"),
    ],
)
def test_a_plug_in_that_does_not_fit_the_antennas_is_refused(command, source, hint):
    Path("mine.py").write_text(source)
    said = command("sweep --out out --workers 1 --frames 2 --antennas 2 --precoder mine.py:Mine")
    assert (said.status, hint in said.stderr) == (2, True)


def test_a_plug_in_for_one_antenna_is_refused_before_the_link_begins(examples):
    with pytest.raises(ValueError, match="multi_user = True"):
        inline(link__precoder=f"{examples}/my_precoder.py:MyPrecoder", radio__antennas=2)


def test_a_plug_in_may_take_the_whole_burst(measure, tmp_path):
    (tmp_path / "mine.py").write_text("from transceiver import SlpPrecoder as Mine")
    table = measure(
        link__precoder=f"rslp,{tmp_path}/mine.py:Mine", link__modulation="qpsk,16qam", channel__snr=10, run__frames=8
    )
    # With QPSK our own path groups other symbols in the solver's lanes, and so stops a few of them at another step.
    assert table.errors[2] == pytest.approx(table.errors[0], rel=0.01)
    assert table.errors[3] == pytest.approx(table.errors[1], rel=0.002)


@pytest.mark.long
def test_both_examples_run_on_the_live_link(tmp_path, examples):
    mine = (
        "--precoder",
        f"{examples}/my_precoder.py:MyPrecoder",
        "--estimator",
        f"{examples}/my_estimator.py:MyEstimator",
    )
    outcome = afdm(tmp_path, "loopback", "--frames", 20, *mine)
    assert outcome.status == 0, outcome.stderr
    assert outcome.result["frames"]["delivered"] == 20
    assert outcome.result["downlink"]["ber"] < 0.01


@pytest.mark.parametrize(
    ("flag", "source", "hint"),
    [
        ("precoder", PRECODER.format("symbols[:-1]"), "shape (63,)"),
        ("precoder", PRECODER.format("None"), "returned None"),
        ("precoder", PRECODER.format("symbols * np.nan"), "NaN"),
        ("precoder", PRECODER.format("symbols * 1.1"), "1.21 times the allowed power"),
        ("precoder", PRECODER.format("int('x')"), "ValueError at line 4"),
        ("precoder", "import nothing_of_that_name\nclass Mine: pass", "ModuleNotFoundError at line 1"),
        ("precoder", "class Mine: pass", "TypeError"),
        ("precoder", "class Other: pass", "Its classes: Other"),
        ("precoder", "class Mine(", "not valid Python"),
        ("precoder", None, "cannot read"),
        ("estimator", ESTIMATOR.format("y"), "Return transceiver.Paths"),
        ("estimator", ESTIMATOR.format("tr.Paths(float('nan'), 0, 0)"), "NaN"),
        ("estimator", ESTIMATOR.format("tr.Paths(1, 40, 0)"), "a delay of 40"),
    ],
)
@pytest.mark.parametrize("how", ["", "--set experiment.frame=paper"])
def test_a_fault_names_the_plug_in(command, flag, source, hint, how):
    if source:
        Path("mine.py").write_text(source)
    said = command(f"sweep --out out --workers 1 --frames 2 --{flag} mine.py:Mine {how}")
    assert said.status == 2
    assert "mine.py:Mine" in said.stderr
    assert hint in said.stderr


@pytest.mark.long
def test_a_fault_comes_back_from_a_worker_and_an_edit_makes_another_campaign(command):
    line = "sweep --out out --frames 2 --precoder mine.py:Mine"
    Path("mine.py").write_text(PRECODER.format("symbols * 2"))
    assert "mine.py:Mine returned 4 times" in command(f"{line} --workers 2").stderr
    Path("mine.py").write_text(PRECODER.format("symbols * 1"))
    assert command(f"{line} --workers 1").status == 0
    Path("mine.py").write_text(PRECODER.format("symbols / 2"))
    assert "the hash of" in command(f"{line} --workers 1").stderr


@pytest.mark.long
def test_a_worker_that_dies_is_reported(command):
    Path("mine.py").write_text(PRECODER.format("__import__('os')._exit(9)"))
    said = command("sweep --out out --frames 2 --precoder mine.py:Mine --workers 2")
    assert said.status == 1
    assert "a worker died" in said.stderr


def test_a_fault_is_not_taken_for_a_fallback_on_the_link(tmp_path):
    (tmp_path / "mine.py").write_text(PRECODER.format("symbols * np.nan"))
    with pytest.raises(ValueError, match=r"mine\.py:Mine returned NaN"):
        inline(link__precoder=f"{tmp_path}/mine.py:Mine", run__frames=5).run()


@pytest.mark.long
def test_only_the_base_station_runs_the_file_that_it_names(tmp_path):
    witness = f"import os\nopen({str(tmp_path)!r} + f'/ran-{{os.getpid()}}', 'w').close()\n"
    (tmp_path / "mine.py").write_text(witness + PRECODER.format("symbols"))
    radio, control = f"--radio=emulator:127.0.0.1:{free_port()}", f"--control=127.0.0.1:{free_port()}"
    lines = (
        ["bs", radio, control, "--frames=10", f"--precoder={tmp_path}/mine.py:Mine"],
        ["ue", radio, control],
        ["emulator", radio, "--channel=awgn"],
    )
    children = [
        subprocess.Popen([*AFDM, *line], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for line in lines
    ]
    try:
        assert [child.wait(300) for child in children] == [0, 0, 0]
    finally:
        for child in children:
            child.kill()
    assert [path.name for path in tmp_path.glob("ran-*")] == [f"ran-{children[0].pid}"]
