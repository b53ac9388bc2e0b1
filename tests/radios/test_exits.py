"""After each kind of exit, the virtual device itself shows that it is silent."""

import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import AFDM, afdm, free_port, loosen_a_cable
from radios.driving import end_settings, link, opened
from radios.virtual.board import TX_GAIN
from radios.virtual.rig import KINDS

from transceiver.link.base_station import BaseStation
from transceiver.link.control.bs import BsControl
from transceiver.runtime.bs import BsRun
from transceiver.runtime.ue import run_ue
from transceiver.support.errors import LinkError


def signalled(rig, victim, number):
    """Signal one end, a process of its own, once both transmit. Returns its status and the other end's result."""
    address, other = f"127.0.0.1:{free_port()}", "ue" if victim == "bs" else "bs"
    settings = end_settings(rig, other, control__address=address, run__frames=10**6, run__timeout=60)

    def stop_waiting(result):
        if result.outages:
            assert rig.boards[other].silent
            raise KeyboardInterrupt

    def peer():
        if other == "ue":
            return run_ue(settings, stop_waiting)
        return BsRun(settings, BsControl(settings), stop_waiting).run()

    line = [*AFDM, victim, *rig.flags(victim), f"--control={address}", "--frames=1000000"]
    with ThreadPoolExecutor(1) as pool, subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        theirs = pool.submit(peer)
        while not all(board.sent for board in rig.boards.values()) and process.poll() is None:
            time.sleep(0.01)
        assert [board.tx.gain for board in rig.boards.values()] == [TX_GAIN] * 2, process.stderr.read()
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
        return process.wait(), theirs.result()


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("victim", "name"), [("bs", "SIGINT"), ("ue", "SIGTERM"), ("ue", "SIGHUP")])
def test_a_signal_silences_both_ends(make_rig, kind, victim, name):
    rig = make_rig(kind)
    # A test run under nohup would hand on its deafness to SIGHUP.
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        status, theirs = signalled(rig, victim, getattr(signal, name))
    finally:
        signal.signal(signal.SIGHUP, before)
    assert status == 130
    # Only Ctrl-C ends the run at the other end too.
    assert "stopped" in (theirs.diagnosis if name == "SIGINT" else theirs.outages[0]).message
    assert all(board.silent for board in rig.boards.values())


@pytest.mark.long
@pytest.mark.parametrize(("kind", "victim"), [("usrp", "bs"), ("pluto-soapy", "ue"), ("pluto-iio", "ue")])
def test_after_a_kill_the_peer_falls_silent_and_afdm_off_does_the_rest(make_rig, tmp_path, kind, victim):
    rig = make_rig(kind)
    _, theirs = signalled(rig, victim, signal.SIGKILL)
    assert "connection has closed" in theirs.outages[0].message
    assert {role: board.silent for role, board in rig.boards.items()} == {role: role != victim for role in rig.boards}
    outcome = afdm(tmp_path, "off", "--radio", rig.radios[victim])
    assert (outcome.status, outcome.result["source"]) == (0, "emulated")
    assert rig.boards[victim].silent


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_an_exception_silences_both_ends(make_rig, monkeypatch, kind):
    rig, step = make_rig(kind), BaseStation.step

    def faulty(station, *arguments):
        if rig.boards["ue"].sent:
            raise ZeroDivisionError
        step(station, *arguments)

    monkeypatch.setattr(BaseStation, "step", faulty)
    with pytest.raises(ZeroDivisionError):
        link(rig)
    assert all(board.silent and board.sent for board in rig.boards.values())


@pytest.mark.long
@pytest.mark.parametrize("kind", ["usrp", "pluto-iio"])
def test_after_a_fault_both_radios_are_silenced_and_opened_again(make_rig, monkeypatch, kind):
    rig, silent = make_rig(kind), []

    def watch(result):
        if result.outages and not silent:
            silent.append(rig.boards["bs"].silent)

    loosen_a_cable(monkeypatch, after_frames=9)
    _, result, theirs = link(rig, on_progress=watch)
    assert (result.diagnosis, result.sessions, silent) == (None, 2, [True])
    assert (result.frames.delivered, result.frames.lost, theirs.frames) == (16, 4, result.frames)
    assert all(board.silent for board in rig.boards.values())


def test_a_radio_that_will_not_fall_silent_is_an_error(make_rig):
    rig = make_rig("usrp")
    rig.boards["bs"].defects.gain_sticks = True
    with pytest.raises(LinkError, match=r"stays at 60 dB\. It may still be transmitting"), opened(rig) as radio:
        radio.write(radio.earliest(), [0.1] * 100)
    assert not rig.boards["bs"].transmitting


def test_a_radio_that_nobody_closed_is_silenced_when_python_ends(make_rig):
    rig = make_rig("usrp")
    script = (
        "import sys\nfrom transceiver.cli.options import Options\nfrom transceiver.radio.tuning import tuning_of\n"
        "from transceiver.runtime.radios import open_radio\n"
        "asked = Options(radio=sys.argv[1], frequency='2.45GHz', transmit=True, tx_gain='30').settings()\n"
        "open_radio(asked, 'bs', tuning_of(asked))\n"
    )
    subprocess.run([AFDM[0], "-c", script, rig.radios["bs"]], check=True)
    assert (max(rig.boards["bs"].tx.gains_seen), rig.boards["bs"].silent) == (30, True)


def test_no_number_of_signals_interrupts_the_muting():
    script = (
        "import signal\nfrom transceiver.support import signals\nsignals.install()\nwith signals.shielded():\n"
        "    for _ in range(3): signal.raise_signal(signal.SIGINT)\n    print('muted')\n"
    )
    assert subprocess.run([AFDM[0], "-c", script], capture_output=True, text=True).stdout == "muted\n"
