import json
import subprocess
import sys
import tomllib

import pytest

from transceiver.cli.main import run


@pytest.fixture
def config(tmp_path, capsys):
    """Run `afdm config` here. Return its JSON, or its error if it exits 2."""

    def call(*words):
        path = tmp_path / "config.json"
        status = run(["config", *map(str, words), "--json", str(path)])
        call.printed = capsys.readouterr()
        assert status in (0, 2)
        return json.loads(path.read_text()) if status == 0 else call.printed.err

    return call


def test_the_defaults_are_the_papers_in_base_units(config):
    found = config()
    assert found["format"] == 1
    assert found["waveform"] == {
        "kind": "afdm",
        "subcarriers": 64,
        "spacing": 15e3,
        "c1": 3 / 128,
        "c2": pytest.approx(0.0024868, rel=1e-4),
        "prefix": 16,
        "pilot_root": 47,
        "doppler_bins": None,
    }
    assert (found["radio"]["frequency"], found["link"]["lead"], found["channel"]["snr"]) == (4e9, 4e-3, 20)
    assert found["channel"]["speed"] == pytest.approx(173.611, rel=1e-5)
    assert found["derived"]["symbol_rate_hz"] == 960e3
    assert found["derived"]["downlink_bps"] == pytest.approx(40 * 128 / found["derived"]["frame_s"])


def test_a_file_overrides_the_preset_and_flags_override_the_file(config, tmp_path):
    (path := tmp_path / "a.toml").write_text('[link]\nlead = "7 ms"\nmodulation = "8-PSK"\n[channel]\nsnr = 3\n')
    found = config("--preset", "usrp", "--config", path, "--set", "link.lead=6ms", "--snr", "-5dB")
    assert (found["radio"]["frequency"], found["link"]["modulation"]) == (2.45e9, "8psk")
    assert (found["link"]["lead"], found["channel"]["snr"]) == (6e-3, -5)
    assert config("--preset", "pluto")["link"]["lead"] == 0.05


@pytest.mark.parametrize(
    ("words", "section", "key", "value"),
    [
        *((["--frequency", text], "radio", "frequency", 2.4e9) for text in ("2.4G", "2400 MHz", "2.4e9", "2.4 ghz")),
        (["--frequency", "2.05G"], "radio", "frequency", 2_050_000_000),
        (["--speed", "36", "km/h"], "channel", "speed", 10),
        (["--speed", "0"], "channel", "speed", 0),
        (["--snr", "-5"], "channel", "snr", -5),
        (["--snr", "−5 dB"], "channel", "snr", -5),
        (["--lead", "4500µs"], "link", "lead", 0.0045),
        (["--modulation", "QPSK"], "link", "modulation", "qpsk"),
        (["--channel", "TDL_A", "--speed", "3km/h"], "channel", "profile", "tdl-a"),
        (["--frames", "1e3"], "run", "frames", 1000),
        (["--set", "waveform.c1=5/128"], "waveform", "c1", 5 / 128),
        (["--set", "link.predict=false"], "link", "predict", False),
        (["--control", "6000"], "control", "address", "tcp://127.0.0.1:6000"),
    ],
)
def test_values_are_read_as_people_type_them(config, words, section, key, value):
    assert config(*words)[section][key] == value


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--set", "link.modulaton=qpsk"], "Did you mean link.modulation"),
        (["--set", "snr=3"], "Did you mean channel.snr"),
        (["--set", "link.predict"], "section.key=value"),
        (["--set", "waveform.prefix=1"], "shorter than the channel's delay spread"),
        (["--channel", "etu", "--subcarriers", "512"], "shorter than the channel's delay spread"),
        (
            ["--set", "waveform.c1=-1/128", "--set", "waveform.c2=0", "--set", "waveform.pilot_root=1"],
            "cannot tell delays apart",
        ),
        (["--set", "waveform.pilot_root=4"], "share no factor"),
        (["--frequency", "2400"], "2400MHz"),
        (["--frequency", "2.4ms"], "not a unit"),
        (["--speed", "625"], "625km/h"),
        (["--speed", "1e6km/h"], "36000 km/h"),
        (["--lead", "4"], "4ms"),
        (["--lead", "0"], "at least"),
        (["--snr", "1,5"], "comma"),
        (["--snr", "nan"], "not a number"),
        (["--frames", "0"], "from 1"),
        (["--frames", "2.5"], "whole number"),
        (["--subcarriers", "8192"], "4096"),
        (["--precoder", "best"], "rslp"),
        (["--channel", "evva"], "eva"),
        (["--channel", "missing.csv"], "cannot read"),
        (["--calibration", "missing.json"], "cannot read"),
        (["--preset", "x310"], "usrp"),
        (["--set", "frontend.slips=often"], "STREAM@FRAME:SAMPLES"),
        (["--sn", "3"], "--sn"),
    ],
)
def test_bad_input_exits_2_with_its_cause(config, words, cause):
    assert cause in config(*words)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_toml_from_windows_reads_the_same(config, tmp_path, encoding):
    (path := tmp_path / "a.toml").write_bytes('# Büro\r\n[channel]\r\nspeed = "36 km/h"\r\n'.encode(encoding))
    assert config("--config", path)["channel"]["speed"] == 10


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[link]\n\nlead = 4ms\n", "line 3"),
        ("[chanel]\nsnr = 3\n", "channel.snr"),
        ("format = 9\n", "Upgrade"),
        ("\n", "is empty"),
        ("[channel]\nspeed = 30\n", "30km/h"),
        ("[channel]\nsnr = [1]\n", "single value"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(config, tmp_path, text, cause):
    (path := tmp_path / "a.toml").write_text(text)
    assert "a.toml" in (error := config("--config", path))
    assert cause in error


def test_what_config_prints_and_writes_reads_back_the_same(config, tmp_path):
    first = config("--preset", "pluto", "--speed", "1km/h", "--set", "frontend.leakage=40", "--subcarriers", "128")
    assert tomllib.loads(config.printed.out)["link"]["lead"] == "50 ms"
    (tmp_path / "again.toml").write_text(config.printed.out, encoding="utf-8")
    (tmp_path / "again.json").write_text(json.dumps(first))
    assert config("--config", tmp_path / "again.json") == first
    assert config("--config", tmp_path / "again.toml") == first


def test_a_csv_is_found_beside_the_file_that_names_it(config, tmp_path):
    (tmp_path / "two.csv").write_text("delay_ns,power_db,doppler_hz\n100,0,-300\n2100,-3,200\n")
    (tmp_path / "a.toml").write_text('[channel]\nprofile = "two.csv"\n')
    derived = config("--config", tmp_path / "a.toml")["derived"]
    assert (derived["channel_doppler_hz"], derived["channel_longest_delay_s"]) == (300, pytest.approx(2e-6))


def test_a_result_that_could_not_be_written_is_refused_before_the_run(tmp_path, capsys):
    assert run(["loopback", "--json", str(tmp_path / "missing" / "result.json")]) == 2
    assert "cannot write" in capsys.readouterr().err


def test_numpy_is_not_loaded_before_its_threads_are_limited():
    code = "import sys, transceiver.cli.main; print('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"


def test_help_does_not_import_numba():
    code = (
        "import sys; from transceiver.cli.main import run; run(['loopback', '--help']); print('numba' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--snr" in printed
    assert printed.endswith("False\n")
