"""`afdm doctor`, and life without the radio libraries."""

import json
import os
import signal
import subprocess
import threading

import pytest
from helpers import AFDM, free_port
from radios.virtual.rig import KINDS

from transceiver.cli.main import run
from transceiver.radio.hardware.streams import Ring
from transceiver.support import signals


def doctor(folder, *words):
    status = run(["doctor", *words, f"--json={folder / 'doctor.json'}"])
    return status, {check["name"]: check for check in json.loads((folder / "doctor.json").read_text())["checks"]}


def failures(checks):
    return {name: check["fix"] for name, check in checks.items() if check["state"] == "failed"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_radio_passes_and_sends_nothing(make_rig, tmp_path, kind):
    rig = make_rig(kind)
    status, checks = doctor(tmp_path, *rig.flags("bs"), "--lead=500ms")
    assert (status, failures(checks)) == (0, {})
    assert {"packages", "radio", "firmware", "sustained rate", "kernels", "turnaround"} <= set(checks)
    board = rig.boards["bs"]
    assert (board.sent, max(board.tx.gains_seen), board.silent) == (0, 0, True)


def test_it_tries_every_antenna_and_says_when_there_are_too_few(make_rig, tmp_path):
    rig = make_rig("usrp", antennas=2)
    status, checks = doctor(tmp_path, *rig.flags("bs"), "--lead=500ms")
    assert (status, failures(checks)) == (0, {})
    assert "B210 31b5000, receiving on TX/RX of 2 channels" in checks["radio"]["finding"]
    assert (rig.boards["bs"].sent, rig.boards["bs"].silent) == (0, True)
    status, checks = doctor(tmp_path, "--radio", rig.radios["ue"], "--antennas=2", "--lead=500ms")
    assert (status, list(failures(checks))) == (1, ["radio"])
    assert "has only 1 channel" in checks["radio"]["finding"]


def test_each_failure_has_its_fix(make_rig, tmp_path):
    rig = make_rig("pluto-iio")
    rig.boards["bs"].defects.overflow_every_s = 0.5
    status, checks = doctor(tmp_path, "--radio", rig.radios["bs"], "--frequency=2.45GHz")
    fixes = failures(checks)
    assert (status, set(fixes)) == (1, {"firmware", "sustained rate", "turnaround"})
    assert "--preset pluto" in fixes["firmware"]
    assert "Lower waveform.spacing" in fixes["sustained rate"]
    assert "--lead" in fixes["turnaround"]


def test_a_radio_that_is_not_there(make_rig, tmp_path):
    make_rig("pluto-iio")
    status, checks = doctor(tmp_path, "--radio", f"pluto:ip:127.0.0.1:{free_port()}", "--lead=500ms")
    assert (status, list(failures(checks))) == (1, ["radio"])
    assert "Check its cable" in checks["radio"]["fix"]


@pytest.fixture
def bare(tmp_path):
    """Runs afdm where SoapySDR is missing, and libiio's binding fails as it does without its C library."""
    (tmp_path / "SoapySDR.py").write_text("raise ModuleNotFoundError(\"No module named 'SoapySDR'\")")
    (tmp_path / "iio.py").write_text("raise AttributeError('undefined symbol: iio_get_backends_count')")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    return lambda *words: subprocess.run(
        [*AFDM, *words], env={**os.environ, "PYTHONPATH": path}, capture_output=True, text=True, timeout=400
    )


@pytest.mark.long
def test_the_emulator_needs_no_radio_library(bare):
    assert bare("loopback", "--frames=2").returncode == 0
    done = bare("doctor")
    assert done.returncode == 0
    assert "apt install python3-soapysdr" in done.stdout


@pytest.mark.long
@pytest.mark.parametrize(
    ("radio", "fix"),
    [
        ("usrp:driver=afdm_virtual,addr={}", "conda install -c conda-forge soapysdr"),
        ("pluto:ip:127.0.0.1:{}", "libiio0"),
    ],
)
def test_a_missing_library_gets_the_command_that_installs_it(bare, radio, fix):
    done = bare("off", "--radio", radio.format(free_port()))
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert fix in done.stderr


def test_a_stop_waits_until_the_read_has_let_go_of_the_streams_lock(make_rig, monkeypatch):
    take, taken = Ring.take, []

    def stopped_in_the_first(*arguments):
        if not taken:
            signals._handle(signal.SIGINT, None)
        taken.append(answer := take(*arguments))
        return answer

    monkeypatch.setattr(signals, "_requested", threading.Event())
    monkeypatch.setattr(Ring, "take", stopped_in_the_first)
    with pytest.raises(SystemExit, match="130"):
        run(["doctor", *make_rig("usrp").flags("bs")])
    assert len(taken) == 1
