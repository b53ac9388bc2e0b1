"""hil_tests/ on the virtual rigs: it passes on sound radios, and each of its tests fails on the fault it is for."""

import json
import math
import os
import re
import subprocess
import sys
import xml.etree.ElementTree as ElementTree
from typing import NamedTuple

import pytest
from helpers import free_port
from radios.virtual.board import TX_GAIN
from radios.virtual.rig import FREQUENCY, KINDS, ROOT, three_paths

from transceiver.settings.settings_file import read_values

STEPS = 12


class Report(NamedTuple):
    status: int
    output: str
    folder: object
    outcomes: dict


def write_rig(folder, rig, soak_frames=60, **values):
    """A rig with one antenna is written in format 1. `values` change the rig's settings, as section__key=value."""
    values = {name.replace("__", "."): value for name, value in values.items()}
    values = read_values(rig.config) | {"run.timeout": "60 s", "run.patience": 60} | values
    (folder / "settings.toml").write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in values.items()))
    ends = "".join(f'[{role}]\nradio = "{radio}"\ntx_gain = {TX_GAIN}\n' for role, radio in rig.radios.items())
    version, antennas, watched = "format = 1\n", len(rig.boards["bs"].txs), ""
    if antennas > 1:
        version, watched = "format = 2\n", "phase_s = 0.3\n"
        ends = ends.replace("[bs]\n", f"[bs]\nantennas = {antennas}\n")
    (path := folder / "rig.toml").write_text(
        f'{version}settings = "settings.toml"\nfrequency = "{FREQUENCY}"\ncabling = "cable"\nattenuation = "40 dB"\n'
        f"{ends}"
        f"[limits]\ntone_snr_db = 8\n[lengths]\nstream_s = 0.5\nframes = 20\nsoak_frames = {soak_frames}\n{watched}"
    )
    return f"--rig={path}"


def hil(folder, *words):
    line = [sys.executable, "-m", "pytest", ROOT / "hil_tests", *words]
    # The options and plug-ins of this run are not for that one.
    outer = {"PYTEST_ADDOPTS": "", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(line, cwd=folder, env=os.environ | outer, capture_output=True, text=True, timeout=900)
    results = next(folder.glob("hil-results/*"), None)
    cases = ElementTree.parse(results / "junit.xml").iter("testcase") if results else []
    outcomes = {case.get("name"): [part for part in case if part.tag != "properties"] for case in cases}
    return Report(done.returncode, done.stdout + done.stderr, results, outcomes)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_it_passes_on_a_fixed_three_path_channel_at_20_db(make_rig, tmp_path, kind):
    rig = make_rig(kind, channel__profile=three_paths(tmp_path, kind), channel__snr=20)
    # A PlutoSDR's lead needs the usual pilots.
    frames = rig.short_frames() | ({} if kind == "usrp" else {"frame__uplink_symbols": 48, "frame__pilots": 32})
    report = hil(tmp_path, write_rig(tmp_path, rig, **frames), "--transmit", "--require-hardware")
    assert report.status == 0, report.output
    unusual = {name: [part.tag for part in parts] for name, parts in report.outcomes.items() if parts}
    rises = {name: ["skipped"] for name in report.outcomes if "rise" in name}
    assert (len(report.outcomes), unusual) == (STEPS, {} if kind == "usrp" else rises)
    result = json.loads((report.folder / "downlink-bs.json").read_text())
    assert (result["source"], result["calibrated"], result["frames"]["delivered"]) == ("emulated", True, 20)
    assert result["downlink"]["ber"] <= 5e-3
    assert all(board.silent for board in rig.boards.values())


@pytest.mark.long
def test_it_passes_on_a_b210_with_two_ues(make_rig, tmp_path):
    air = {"channel__profile": three_paths(tmp_path, "usrp"), "channel__snr": 25, "frontend__tx_settling": "5us"}
    rig = make_rig("usrp", antennas=2, users=2, **air)
    report = hil(tmp_path, write_rig(tmp_path, rig, **rig.short_frames()), "--transmit", "--require-hardware")
    assert report.status == 0, report.output
    assert list(report.outcomes.values()) == [[]] * (STEPS + 8)
    result = json.loads((report.folder / "downlink-bs.json").read_text())
    assert (result["radios"]["bs"]["details"]["model"], result["calibrated"]) == ("B210", True)
    assert [user["frames"]["delivered"] for user in result["users"]] == [20, 20]
    assert all(board.silent and not board.tunes_while_streaming for board in rig.boards.values())


@pytest.mark.long
@pytest.mark.parametrize(
    ("test", "defect", "value", "symptom"),
    [
        ("holds[transmit]", "drift_deg_per_s", 30, "between the transmit chains drifts"),
        ("is_measured", "tx_loss_db", 9, "differ in gain"),
    ],
)
def test_the_steps_for_the_phase_fail_on_their_faults(make_rig, tmp_path, test, defect, value, symptom):
    rig = make_rig("usrp", antennas=2, channel__snr=25)
    setattr(rig.boards["bs"].defects, defect, value)
    report = hil(
        tmp_path, write_rig(tmp_path, rig, **rig.short_frames()), "--transmit", "--require-hardware", "-k", test
    )
    ((failure,),) = report.outcomes.values()
    assert (report.status, failure.tag) == (1, "failure")
    assert symptom in failure.get("message")


@pytest.mark.long
def test_a_lead_in_that_is_too_short_for_the_rise_fails_and_is_given_a_value(make_rig, tmp_path):
    rig = write_rig(tmp_path, make_rig("usrp", frontend__tx_settling="100us"), radio__lead_in="200us")
    ((failure,),) = hil(tmp_path, rig, "--transmit", "-k", "rise and ue-bs").outcomes.values()
    (microseconds,) = re.findall(r'lead_in = "(\d+) us"', failure.get("message"))
    assert int(microseconds) == pytest.approx(100 * math.log(100), rel=0.07)


def _defect(role, name, value):
    return lambda rig: setattr(rig.boards[role].defects, name, value)


@pytest.mark.long
@pytest.mark.parametrize(
    ("test", "kind", "air", "spoil", "symptom"),
    [
        ("test_open_and_read_back", "usrp", {}, _defect("ue", "rate_factor", 1.0016), "set its RX rate to 3846144"),
        ("test_stream_without_loss", "pluto-iio", {}, _defect("bs", "overflow_every_s", 0.2), "overflows: "),
        ("test_tone_and_frequency_offset[bs-ue]", "usrp", {"frontend__ue_ppm": 90}, None, "crystals are too far"),
        ("test_tone_and_frequency_offset[ue-bs]", "usrp", {"channel__uplink_snr": -20}, None, "tone is too weak"),
        ("test_turnaround", "usrp", {}, _defect("bs", "latency_s", 0.012), "bursts are late"),
        ("test_reciprocity_and_calibration", "usrp", {}, _defect("ue", "echo", 0.6), "the directions differ"),
        ("test_uplink_ber", "usrp", {"channel__uplink_snr": 4}, None, "uplink BER is too high"),
        ("test_precoded_downlink_ber", "usrp", {"channel__snr": 4, "channel__uplink_snr": 20}, None, "downlink BER is"),
        ("test_soak", "usrp", {}, _defect("ue", "unplug_after_s", 1.2), "Is it still plugged in?"),
        ("test_mute_on_exit", "usrp", {}, _defect("bs", "gain_sticks", True), "transmitter was left up"),
    ],
    ids=lambda value: value.removeprefix("test_") if str(value).startswith("test_") else "",
)
def test_each_step_fails_on_its_fault(make_rig, tmp_path, test, kind, air, spoil, symptom):
    rig = make_rig(kind, **air)
    if spoil:
        spoil(rig)
    report = hil(tmp_path, write_rig(tmp_path, rig), "--transmit", "--require-hardware", "-k", test)
    ((failure,),) = report.outcomes.values()
    assert (report.status, failure.tag) == (1, "failure")
    assert symptom in failure.get("message")


@pytest.mark.parametrize(("flags", "status", "word"), [([], 0, "skipped"), (["--require-hardware"], 1, "errors")])
def test_without_a_rig_it_says_why(tmp_path, flags, status, word):
    report = hil(tmp_path, *flags)
    assert report.status == status
    assert f"{STEPS} {word}" in report.output
    assert "there is no rig" in report.output


@pytest.mark.long
@pytest.mark.parametrize(("flags", "outcome"), [([], "skipped"), (["--require-hardware"], "error")])
def test_a_missing_radio_skips_unless_it_is_required(make_rig, tmp_path, flags, outcome):
    rig = make_rig("pluto-iio")
    rig.radios["ue"] = f"pluto:ip:127.0.0.1:{free_port()}"
    report = hil(tmp_path, write_rig(tmp_path, rig), *flags)
    assert [part.tag for (part,) in report.outcomes.values()] == [outcome] * STEPS
    assert "a radio is missing" in report.output


@pytest.mark.long
def test_nothing_is_sent_without_transmit(make_rig, tmp_path):
    rig = make_rig("usrp")
    report = hil(tmp_path, write_rig(tmp_path, rig))
    assert f"2 passed, {STEPS - 2} skipped" in report.output
    assert [(board.sent, max(board.tx.gains_seen)) for board in rig.boards.values()] == [(0, 0)] * 2
