"""The commands as real processes, over real sockets on this machine."""

import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import psutil
import pytest
import zmq
from helpers import AFDM, afdm, free_port, role_of
from served import NARROW

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


def counts(result):
    """Levels are left out: a kernel may round otherwise in the run that compiles it than when it is loaded."""
    directions = [[result[name][key] for key in ("bits", "errors", "goodput_bps")] for name in ("downlink", "uplink")]
    return result["frames"], directions, result["stages"], result["audit"]["symbols"]


@pytest.fixture
def start(tmp_path):
    """Start commands in the background. Whatever a test leaves running is ended."""
    started = []

    def call(name, *words):
        command = [*AFDM, name, *map(str, words), "--json", str(tmp_path / f"{name}.json")]
        started.append(
            subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield call
    for process in started:
        process.kill()
        process.communicate()


def finish(process, tmp_path, name):
    _, errors = process.communicate(timeout=300)
    assert "Traceback" not in errors, errors
    return process.returncode, errors, json.loads((tmp_path / f"{name}.json").read_text())


def await_counting(process):
    while "Frame " not in (line := process.stderr.readline()):
        assert line, "it ended before it counted a frame"


@pytest.mark.long
def test_loopback_reports_every_field_and_a_seed_repeats_it(tmp_path):
    first = afdm(tmp_path, "loopback", "--frames", 60, "--snr", 12)
    result = first.result
    assert first.status == 0
    assert (result["format"], result["source"], result["diagnosis"]) == (1, "emulated", None)
    assert result["frames"] == {"planned": 60, "delivered": 60, "lost": 0, "late": 0, "fallback": 0}
    for direction, bits in (("downlink", 5120), ("uplink", 2048)):
        found = result[direction]
        assert set(found) == {
            "bits",
            "errors",
            "ber",
            "ber_ci95",
            "ber_all",
            "goodput_bps",
            "snr_db",
            "noise_dbfs",
            "evm_db",
        }
        assert found["bits"] == 60 * bits
        assert (
            found["ber_ci95"][0]
            < found["ber"]
            == found["ber_all"]
            == found["errors"] / found["bits"]
            < found["ber_ci95"][1]
        )
        assert f"{found['ber']:.2e}" in first.stdout
    assert set(result["timing"]["turnaround_ms"]) == {"p50", "p99", "max"}
    assert result["audit"]["symbols"] == 60
    assert 0 < result["audit"]["loss_db_p95"] < 0.05
    assert "Emulated" in first.stdout

    (tmp_path / "earlier.json").write_text(json.dumps(result))
    assert counts(afdm(tmp_path, "loopback", "--config", "earlier.json").result) == counts(result)
    assert counts(afdm(tmp_path, "loopback", "--config", "earlier.json", "--seed", 2).result) != counts(result)


@pytest.mark.long
def test_osqp_runs_the_live_link(tmp_path):
    result = afdm(tmp_path, "loopback", "--frames", 5, "--solver", "osqp", "--set", "frame.downlink_symbols=8").result
    assert result["frames"]["delivered"] == 5
    assert result["downlink"]["ber"] < 0.02
    assert result["audit"] == {"symbols": 0, "loss_db_p95": None}


@pytest.mark.long
def test_a_pluto_run_with_a_slip_calibrates_itself_and_repeats(tmp_path):
    words = ["--preset", "pluto", "--frontend", "pluto", "--speed", "1km/h", "--seed", 2, "--frames", 30]
    words += ["--set", "channel.redraw=0", "--set", "frontend.slips=ue.rx@40.5:137"]
    first, second = (afdm(tmp_path, "loopback", *words).result for _ in range(2))
    assert first["calibrated"]
    assert first["frames"]["lost"] <= 3
    assert first["downlink"]["ber"] < 5e-3
    assert counts(first) == counts(second)


@pytest.mark.long
@pytest.mark.parametrize("order", [("emulator", "bs", "ue"), ("ue", "bs", "emulator")])
def test_three_commands_link_up_in_any_order(order, start, tmp_path):
    radio, control = ("--radio", f"emulator:127.0.0.1:{free_port()}"), ("--control", f"127.0.0.1:{free_port()}")
    words = {
        "emulator": (*radio, "--snr", 23),
        "bs": (*radio, *control, "--frames", 20, "--modulation", "8psk", "--subcarriers", 48, "--lead", "3ms"),
        "ue": (*radio, *control),
    }
    processes = {}
    for name in order:
        processes[name] = start(name, *words[name])
        assert processes[name].stderr.readline()
    outcomes = {name: finish(process, tmp_path, name) for name, process in processes.items()}
    assert [status for status, _, _ in outcomes.values()] == [0, 0, 0]
    result = outcomes["ue"][2]
    assert result == outcomes["bs"][2]
    assert result["downlink"]["bits"] == 20 * 40 * 48 * 3
    assert result["downlink"]["ber"] < 0.03
    assert result["settings"]["channel"]["snr"] == 23


@pytest.mark.long
@pytest.mark.parametrize(("name", "advice"), [("bs", "afdm ue"), ("ue", "afdm bs")])
def test_a_missing_peer_is_a_control_failure(name, advice, tmp_path):
    outcome = afdm(tmp_path, name, "--control", free_port(), "--set", "run.wait=0.5s")
    assert outcome.status == 1
    assert outcome.result["diagnosis"]["stage"] == "control"
    assert advice in outcome.stderr
    assert outcome.result["downlink"]["ber"] is None


@pytest.mark.long
def test_a_busy_port_a_second_ue_and_another_version_are_turned_away(start, tmp_path):
    control, radio = f"127.0.0.1:{free_port()}", ("--radio", f"emulator:127.0.0.1:{free_port()}")
    start("emulator", *radio)
    bs = start("bs", *radio, "--control", control, "--frames", 10**6)
    start("ue", *radio, "--control", control)
    await_counting(bs)
    busy, second = (afdm(tmp_path, name, *radio, "--control", control) for name in ("bs", "ue"))
    assert (busy.status, second.status) == (1, 1)
    assert "cannot listen" in busy.stderr
    assert "a UE already" in second.stderr
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger = 0
        stranger.connect(f"tcp://{control}")
        stranger.send(b"\xc1 garbled")
        stranger.send(msgspec.msgpack.encode((99, 0, {})))
        assert stranger.poll(60_000)
        assert b"control version 99" in stranger.recv()
    assert bs.poll() is None


@pytest.mark.long
@posix_only
@pytest.mark.parametrize(
    ("victim", "status", "stage"),
    [("ctrl-c", 130, "interrupted"), ("bs", 1, "control"), ("ue", 1, "control"), ("emulator", 1, "radio")],
)
def test_an_early_end_leaves_no_process_and_writes_the_counts(victim, status, stage, start, tmp_path):
    loopback = start("loopback", "--frames", 10**6)
    await_counting(loopback)
    children = {role_of(child): child for child in psutil.Process(loopback.pid).children()}
    assert set(children) == {"emulator", "bs", "ue"}
    if victim == "ctrl-c":
        loopback.send_signal(signal.SIGINT)
    else:
        children[victim].kill()
    ended, _, result = finish(loopback, tmp_path, "loopback")
    assert (ended, result["diagnosis"]["stage"]) == (status, stage)
    assert 0 < result["frames"]["delivered"] == result["frames"]["planned"] - result["frames"]["lost"]
    assert result["downlink"]["bits"] == 5120 * result["frames"]["delivered"]
    assert not any(child.is_running() for child in children.values())
    assert victim != "ctrl-c" or result["frames"]["lost"] == 0


@pytest.mark.long
@posix_only
def test_ctrl_c_does_not_hide_why_the_link_fails(start, tmp_path):
    loopback = start("loopback", "--frames", 10**6, "--channel", "eva", "--set", "run.patience=100000")
    while not re.search(r"Frame \d{3}", line := loopback.stderr.readline()):
        assert line, "it ended before it counted a hundred frames"
    loopback.send_signal(signal.SIGINT)
    status, _, result = finish(loopback, tmp_path, "loopback")
    assert (status, result["diagnosis"]["stage"]) == (1, "prediction")


@pytest.mark.long
@posix_only
def test_the_children_do_not_outlive_a_killed_parent(start):
    loopback = start("loopback", "--frames", 10**6)
    await_counting(loopback)
    children = psutil.Process(loopback.pid).children()
    loopback.kill()

    def alive():
        try:
            return [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]
        except psutil.NoSuchProcess:
            return alive()

    deadline = time.monotonic() + 60
    while alive() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(children) == 3
    assert not alive()


@pytest.mark.long
def test_a_lead_that_the_radios_latency_eats_gives_late_bursts(tmp_path):
    outcome = afdm(tmp_path, "loopback", "--set", "frontend.latency=2.5ms", "--set", "run.patience=60")
    assert outcome.status == 1
    assert outcome.result["diagnosis"]["stage"] == "late bursts"
    assert (
        outcome.result["frames"]["late"] == outcome.result["frames"]["lost"] == outcome.result["frames"]["planned"] > 0
    )
    assert "--lead" in outcome.stderr


@pytest.mark.long
@posix_only
def test_in_real_time_a_stalled_bs_skips_its_frames_and_catches_up(start, tmp_path):
    # A narrow band and a long lead leave room for a machine that is busy with other tests. The channel is the same
    # in every frame, since the wall clock decides which frames are counted.
    slow = ("--set=waveform.spacing=1kHz", "--lead=150ms", "--frequency=400MHz", "--speed=0", "--channel=awgn")
    short = ("--set=frame.uplink_symbols=12", "--set=frame.pilots=8", "--set=frame.downlink_symbols=8")
    loopback = start("loopback", "--realtime", "--frames", 45, *slow, *short)
    await_counting(loopback)
    bs = next(child for child in psutil.Process(loopback.pid).children() if role_of(child) == "bs")
    bs.suspend()
    time.sleep(1.3)
    bs.resume()
    status, _, result = finish(loopback, tmp_path, "loopback")
    assert status == 0
    assert result["settings"]["run"]["realtime"]
    assert result["timing"]["priority"].keys() == {"bs", "ue", "emulator"}
    assert result["timing"]["awake"] is not None
    assert result["frames"]["planned"] == 45
    assert 0 < result["frames"]["late"] <= result["frames"]["lost"] < result["frames"]["delivered"]
    assert result["downlink"]["ber"] < 0.01


@pytest.mark.long
@posix_only
def test_in_real_time_a_stall_longer_than_the_patience_keeps_the_session(start, tmp_path):
    narrow = [f"--set={name.replace('__', '.')}={value}" for name, value in NARROW.items()]
    loopback = start("loopback", "--realtime", "--frames", 170, "--channel=awgn", "--set=run.patience=60", *narrow)
    await_counting(loopback)
    children = psutil.Process(loopback.pid).children()
    for child in children:
        child.suspend()
    time.sleep(3)
    for child in children:
        child.resume()
    status, errors, result = finish(loopback, tmp_path, "loopback")
    assert (status, result["sessions"], "stalled" in errors) == (0, 1, True)
    assert result["frames"]["lost"] > 50


@pytest.mark.long
def test_in_real_time_auto_takes_a_lead_for_two_users_and_only_the_run_is_counted_and_recorded(tmp_path):
    narrow = [f"--set={name.replace('__', '.')}={value}" for name, value in NARROW.items() if name != "link__lead"]
    array = ("--antennas=2", "--users=2", "--calibration=off", "--set=frontend.latency=10ms", "--set=run.priority=no")
    outcome = afdm(tmp_path, "loopback", "--realtime", "--lead=auto", "--frames=20", "--record=rec", *narrow, *array)
    result, lead_s = outcome.result, outcome.result["settings"]["link"]["lead"]
    assert (result["frames"]["planned"], result["sessions"], result["outages"]) == (40, 1, [])
    assert 20e-3 < lead_s == pytest.approx(result["timing"]["lead_s"], abs=1e-5)
    assert f"--lead auto took a lead of {1e3 * lead_s:.3g} ms. In a trial" in result["notes"][0] in outcome.stderr
    assert (result["timing"]["priority"], result["timing"]["awake"]) == ({}, None)
    assert not [path for path in (tmp_path / "rec").iterdir() if path.is_dir()]


@pytest.mark.long
def test_a_calibration_file_restores_its_gains_and_warns_of_the_rest(tmp_path):
    rig = ("--frontend", "usrp", "--set", "frontend.filter_ripple=2")
    made = afdm(tmp_path, "calibrate", *rig, "--rx-gain", 4, "--out", "rig.json")
    assert made.status == 0
    stored = json.loads((tmp_path / "rig.json").read_text())
    assert (stored["format"], stored["source"], stored["frequency"], stored["sample_rate"]) == (
        1,
        "emulated",
        4e9,
        3.84e6,
    )
    assert stored["ue"] == {"serial": "emulated-usrp-ue", "rx_gain": 4}

    run = ("loopback", *rig, "--frames", 60, "--seed", 5, "--frequency", "3.9GHz")
    used, unused = (afdm(tmp_path, *run, "--calibration", name) for name in ("rig.json", "off"))
    assert [radio["rx_gain"] for radio in used.result["radios"].values()] == [4, 4]
    assert [note for note in used.result["notes"] if "frequency" in note] == used.result["notes"] != []
    assert "warning" in used.stderr
    assert (used.result["calibrated"], unused.result["calibrated"]) == (True, False)
    assert 2 * used.result["downlink"]["ber"] < unused.result["downlink"]["ber"]

    (tmp_path / "rig.json").write_text(json.dumps({**stored, "real": []}))
    damaged = afdm(tmp_path, *run, "--calibration", "rig.json")
    assert damaged.status == 2
    assert "afdm calibrate" in damaged.stderr


@pytest.mark.long
def test_bench_checks_that_the_answers_agree(tmp_path):
    outcome = afdm(tmp_path, "bench", "--frames", 24)
    report = outcome.result
    assert outcome.status == 0
    assert set(report["slp"]) == {"fast", "osqp", "daqp", "nnls"}
    assert 0 < report["slp"]["fast"]["loss_db_p95"] < 0.05
    assert report["sbl"]["numba"]["nmse_db"] == pytest.approx(report["sbl"]["numpy"]["nmse_db"], abs=0.2)
    assert report["sbl"]["numba"]["nmse_db"] < -24
    assert set(report["airtime"]) == {"bs", "ue", "emulator"}
    assert report["downlink_ber"] < 0.01
    costs = report["receivers"]
    assert costs["ratio"] == costs["conventional_us"]["p50"] / costs["ue_us"]["p50"]
    assert costs["ratio_per_bit"] == pytest.approx(costs["ratio"] * 40 / 16)
    assert report["reference_solve_us"] == report["slp"]["osqp"]["per_symbol_us"]["p50"]
    narrowest = [band for band in report["bands"] if band["subcarriers"] == 256]
    assert [(band["oversampling"], band["band_hz"]) for band in narrowest] == [(2, 3.84e6), (4, 3.84e6)]
    sustained = [band["band_hz"] for band in report["bands"] if max(band["load"], band["turnaround"]) <= 0.7]
    assert report["widest_band_hz"] == max(sustained, default=None)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="uses /dev/full")
def test_a_log_on_a_full_disk_does_not_cost_the_result(tmp_path):
    with Path("/dev/full").open("w") as full:
        run = [*AFDM, "loopback", "--frames=5", f"--json={tmp_path / 'result.json'}"]
        assert subprocess.run(run, stdout=full, stderr=full).returncode == 1
        shown = subprocess.run([*AFDM, "config"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert json.loads((tmp_path / "result.json").read_text())["frames"]["delivered"] == 5
    assert (shown.returncode, shown.stderr.count("\n")) == (1, 1)
    assert "No space left" in shown.stderr
