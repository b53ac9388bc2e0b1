"""A campaign's folder takes more frames, more points and a finer precision, and can be moved."""

import shutil
from pathlib import Path

import pytest

from transceiver.experiments.sweep import dispatch, folder

PAPER = "--set experiment.frame=paper --set frame.downlink_symbols=2"


@pytest.fixture
def grown(command, monkeypatch):
    """Run the commands into one folder, and the last also by itself. Returns the frames that the last one ran there."""
    monkeypatch.setattr("transceiver.experiments.sweep.plots.plot_campaigns", lambda *_: None)
    frames, run_batch = [], dispatch.run_batch
    monkeypatch.setattr(
        dispatch, "run_batch", lambda it: frames.append(len(it.points) * len(it.frames)) or run_batch(it)
    )

    def call(common, *lines):
        for line in lines:
            frames.clear()
            assert (said := command(f"sweep --out grown --workers 1 {common} {line}")).status == 0, said.stderr
        added = sum(frames)
        assert command(f"sweep --out fresh --workers 1 {common} {lines[-1]}").status == 0
        assert Path("grown/results.csv").read_text() == Path("fresh/results.csv").read_text()
        return added

    return call


def test_more_frames_keep_the_whole_batches_and_give_the_table_of_one_run(grown):
    assert (
        grown("--snr 5,10 --precision 0 --set frame.downlink_symbols=4", "--frames 100", "--frames 130", "--frames 200")
        == 2 * 100
    )


@pytest.mark.long
@pytest.mark.parametrize("common", ["--engine link", "--cycle 1ms --channel eva --speed 10km/h --precoder rslp,none"])
def test_so_do_a_link_and_a_tracker_with_memory(grown, common):
    assert grown(f"{common} --precision 0", "--frames 10", "--frames 60")


def test_more_values_and_a_new_axis_run_only_the_new_points(grown):
    steps = "--snr 10", "--snr 5,10 --precoder rslp", "--snr 0:5:10 --precoder mmse,rslp --modulation 8psk,qpsk"
    assert grown(f"{PAPER} --frames 20", *steps) == (12 - 2) * 20


def test_a_point_that_has_met_its_precision_goes_on_only_for_a_finer_one(grown):
    assert grown(f"{PAPER} --snr 0 --precision 0.5", "--frames 600", "--frames 900") == 0
    shutil.rmtree("fresh")
    assert grown(f"{PAPER} --snr 0 --frames 900", "--precision 0.05") > 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--snr 5,15 --frames 30", "channel.snr is [5.0, 10.0] there and [5.0, 15.0] here"),
        ("--snr 5 --frames 20", "channel.snr is"),
        ("--snr 5,10,15 --frames 10", "run.frames is 20 there and 10 here"),
        ("--snr 5,10,15 --frames 30 --seed 2", "run.seed is 1 there"),
        ("--snr 5,10 --frames 20 --precoder mmse,zf", "link.precoder is rslp there"),
        ("--snr 5,10 --frames 20 --precision 0.2", "--precision is 0.1 there"),
    ],
)
def test_a_campaign_that_lacks_some_of_the_folders_is_refused_and_changes_nothing(grown, command, line, cause):
    grown(PAPER, "--snr 5,10 --frames 20")
    before = {path: path.read_bytes() for path in Path("grown").iterdir()}
    said = command(f"sweep --out grown --workers 1 {PAPER} {line}")
    assert (said.status, cause in said.stderr) == (2, True), said.stderr
    assert {path: path.read_bytes() for path in Path("grown").iterdir()} == before


def test_a_folder_goes_on_after_it_has_moved_with_its_plug_in_and_channel(grown, command, examples, monkeypatch):
    Path("here").mkdir()
    shutil.copy(examples / "my_precoder.py", "here")
    Path("here/room.csv").write_text("delay_ns,power_db\n0,0\n900,-3\n")
    common = f"{PAPER} --channel room.csv --precoder my_precoder.py:MyPrecoder,rslp --precision 0"
    monkeypatch.chdir("here")
    grown(common, "--frames 100")
    monkeypatch.chdir("..")
    monkeypatch.chdir(shutil.move("here", "there"))
    for frames, added in ((100, 0), (110, 2 * 10)):
        shutil.rmtree("fresh")
        assert grown(common, f"--frames {frames}") == added
    Path("my_precoder.py").write_text(Path("my_precoder.py").read_text() + "\n")
    assert "the hash of my_precoder.py" in command(f"sweep --out grown {common} --frames 120").stderr


def test_a_stop_between_the_counts_and_the_manifest_loses_nothing(grown, command):
    def full(path, value):
        raise OSError(28, "No space left on device")

    grown(PAPER, "--snr 10 --frames 100")
    shutil.rmtree("fresh")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folder, "write_json", full)
        assert command(f"sweep --out grown --workers 1 {PAPER} --snr 5,10 --frames 100").status == 1
    assert "the command that extended it" in command(f"sweep --out grown {PAPER} --snr 10 --frames 100").stderr
    assert grown(PAPER, "--snr 5,10 --frames 100") == 0
