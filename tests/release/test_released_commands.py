"""Release 0.1.0's commands, flags, settings keys and routes still work."""

import json
import re
import subprocess
import sys
import urllib.request

import pytest
from release.stored import DATA, assert_holds, assert_same_calibration, exactly, flat, read_csv, read_json
from websockets.sync.client import connect

from transceiver.cli.main import run

KEYS = read_json(DATA / "settings-keys.json")
# Each flag, the key that it sets, and the value in the JSON.
SHORT_FLAGS = {
    "--frames 77": ("run.frames", 77),
    "--seed 5": ("run.seed", 5),
    "--realtime": ("run.realtime", True),
    "--subcarriers 128": ("waveform.subcarriers", 128),
    "--modulation 8psk": ("link.modulation", "8psk"),
    "--estimator omp": ("link.estimator", "omp"),
    "--precoder slp": ("link.precoder", "slp"),
    "--solver osqp": ("link.solver", "osqp"),
    "--fec": ("link.fec", True),
    "--lead 6ms": ("link.lead", 0.006),
    "--radio emulator:127.0.0.1:5710": ("radio.device", "emulator:127.0.0.1:5710"),
    "--transmit": ("radio.transmit", True),
    "--frequency 915MHz": ("radio.frequency", 915e6),
    "--tx-gain -3": ("radio.tx_gain", -3),
    "--rx-gain 4": ("radio.rx_gain", 4),
    "--calibration calibration.json": ("radio.calibration", "calibration.json"),
    "--attenuation 40": ("radio.attenuation", 40),
    "--impose-channel hst": ("radio.impose_channel", "hst"),
    "--control tcp://127.0.0.1:5711": ("control.address", "tcp://127.0.0.1:5711"),
    "--keys throw-away-keys.json": ("control.keys", "throw-away-keys.json"),
    "--insecure": ("control.insecure", True),
    "--channel awgn": ("channel.profile", "awgn"),
    "--snr 17.5": ("channel.snr", 17.5),
    "--speed 36km/h": ("channel.speed", 10.0),
    "--frontend usrp": ("channel.frontend", "usrp"),
}
SETTINGS = " ".join(["--preset usrp --config small.toml --json out.json", *SHORT_FLAGS])
NEGATIONS = "--no-realtime --no-fec --no-transmit --no-insecure"
BENCH = "--view --view-port 0 --record new --send a.bin --receive b.bin --udp-in 5800 --udp-out 5801"
WORKERS = "--workers 1 --scheduler tcp://127.0.0.1:0"
BAD_KEY = "--set no.such=1"
# A line that is refused once it has been parsed, so that nothing starts, and the flags to try on it.
COMMANDS = {
    **{f"{name} {BAD_KEY}": [SETTINGS, NEGATIONS] for name in ("bench", "config", "doctor", "emulator", "off")},
    **{f"{name} {BAD_KEY}": [f"{SETTINGS} {BENCH}", NEGATIONS] for name in ("bs", "ue", "loopback")},
    f"calibrate {BAD_KEY}": [f"{SETTINGS} --out new.json", NEGATIONS],
    f"replay recording {BAD_KEY}": [f"{SETTINGS} --end bs --rate 1MHz --export-channel c", f"{NEGATIONS} --end ue"],
    f"sweep --out new {BAD_KEY}": [
        f"{SETTINGS} {WORKERS} --precision 0.2 --engine block",
        f"{NEGATIONS} --engine link",
        "--engine radio",
    ],
    "reproduce --out new --draws 1": [f"--quick --seed 2 {WORKERS} --json out.json"],
}


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_a_command_takes_every_released_flag(refusal, line):
    message = refusal(line)
    assert refusal(f"{line} --never-released") != message
    for flags in COMMANDS[line]:
        assert refusal(f"{line} {flags}") == message


def test_each_short_flag_sets_its_key(afdm):
    assert_holds(afdm("config " + " ".join(SHORT_FLAGS)), dict(SHORT_FLAGS.values()))


def test_a_negated_flag_overrides_a_file(afdm):
    assert_holds(afdm(f"config --config settings.toml {NEGATIONS}"), {"run.realtime": False, "link.fec": False})


def test_keys_writes_the_released_fields(refusal):
    assert run(["keys"]) == 0
    keys = read_json("afdm-keys.json")
    assert (keys["format"], keys["kind"], len(keys["bs"]), len(keys["ue"])) == (1, "keys", 40, 40)
    assert "afdm-keys.json exists" in refusal("keys --out afdm-keys.json")


@pytest.mark.long
def test_calibrate_writes_the_released_calibration(afdm):
    # The release's emulated USRP had no phase walk, and no rise.
    faults = "--set frontend.phase_walk=0 --set frontend.tx_settling=0"
    made = afdm(f"calibrate --config small.toml --frontend usrp {faults} --out new.json")
    assert read_json("new.json") == made
    assert_same_calibration(made, read_json("calibration.json"))


@pytest.mark.parametrize("preset", ["paper", "usrp", "pluto"])
def test_a_preset_has_its_released_settings_and_derived_figures(afdm, preset):
    assert_holds(afdm(f"config --preset {preset}"), read_json(f"preset-{preset}.json"))


def test_every_key_has_its_released_default_and_takes_it_as_typed(afdm):
    stored = read_json("preset-paper.json")
    assert_holds(afdm("config"), stored)
    assert_holds(afdm("config", *(f"--set={name}={key['default']}" for name, key in KEYS.items())), stored)


@pytest.mark.parametrize("kind", ["choices", pytest.param("limits", marks=pytest.mark.long)])
def test_every_key_takes_its_released_values(afdm, kind):
    cases = [(name, typed, value) for name, key in KEYS.items() for typed, value in key.get(kind, {}).items()]
    assert len(cases) > 40
    for name, typed, value in cases:
        assert flat(afdm("config --set", f"{name}={typed}"))[name] == exactly(name, value), f"{name}={typed}"


@pytest.mark.long
def test_a_sweep_takes_the_released_experiment_keys(afdm):
    points = afdm(
        "sweep --out new --subcarriers 32 --frames 4 --precision 0 --workers 1 --snr 30 --set experiment.frame=paper "
        "--set experiment.direction=downlink,uplink --set experiment.knowledge=estimated,perfect"
    )["points"]
    assert len({point["method"] for point in points}) == 4
    assert all(point["frames"] == 4 and point["ber"] < 0.02 for point in points)
    afdm(
        "sweep --out cut --subcarriers 32 --frames 4 --precision 0 --workers 1 --snr 30 --set experiment.frame=paper "
        "--set experiment.strongest_atoms=1,12 --set experiment.truncation=2"
    )
    one_atom, twelve_atoms = read_csv("cut/results.csv")
    assert one_atom["nmse_db"] > twelve_atoms["nmse_db"] + 10


@pytest.mark.long
def test_the_view_serves_its_released_routes():
    flags = ["--config", "small.toml", "--frames", "1000000", "--view", "--view-port", "0"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(
        [sys.executable, "-m", "transceiver", "loopback", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as link:
        try:
            host = next(found[1] for line in link.stderr if (found := re.search(rb"http://([\d.:]+)/", line))).decode()
            routes = {"": "html", "page.css": "css", "page.js": "javascript", "plots.js": "javascript"}
            for route, kind in routes.items():
                with direct.open(f"http://{host}/{route}", timeout=60) as reply:
                    assert reply.headers.get_content_type() == f"text/{kind}"
                    assert reply.read()
            with connect(f"ws://{host}/scene", proxy=None) as feed:
                scenes = map(json.loads, iter(lambda: feed.recv(timeout=300), None))
                scene = next(each for each in scenes if each.get("result") and each["result"]["frames"]["delivered"])
        finally:
            link.terminate()
            link.communicate()
    assert scene["state"] == "running"
    assert scene["result"]["settings"]["waveform"]["subcarriers"] == 32
