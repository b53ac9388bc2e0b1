"""Settings, sweeps and rig files as people type and paste them."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from transceiver.cli.main import normalise_arguments, run
from transceiver.experiments.axes import read_axes
from transceiver.settings.keys import KEYS
from transceiver.settings.load import changed, load_settings
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError

ROOT = Path(__file__).parents[2]
read_rig = runpy.run_path(str(ROOT / "hil_tests" / "rig_file.py"))["read_rig"]


def value_of(settings, name):
    section, leaf = name.split(".")
    return getattr(getattr(settings, section), leaf)


@pytest.fixture
def toml(tmp_path):
    def load(text):
        (path := tmp_path / "lab.toml").write_text(text, encoding="utf-8")
        return load_settings(config=path)

    return load


@pytest.fixture
def rig(tmp_path):
    def load(old, new):
        text = (ROOT / "hil_tests" / "rigs" / "usrp-cable.toml").read_text().replace("../..", ROOT.as_posix())
        assert old in text
        (path := tmp_path / "rig.toml").write_text(text.replace(old, new), encoding="utf-8")
        return read_rig(path)

    return load


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        *(("radio.frequency", text, 2.4e9) for text in ("2.4G", "2400 MHz", "2.4e9", "2.4 ghz", "２.４\xa0ＧＨｚ")),
        ("radio.frequency", "2.05G", 2_050_000_000),
        ("channel.speed", "36 km/hr", 10),
        ("link.lead", "4 milliseconds", 0.004),
        ("channel.snr", "20 dB", 20),
        ("channel.snr", "\u200e−5", -5),
        ("frontend.drift", "20 ppb", 0.02),
        ("frontend.phase_noise", "2º", 2),
        ("link.modulation", "8‑PSK", "8psk"),
    ],
)
def test_a_value_is_the_same_in_a_flag_a_file_and_a_sweep(toml, name, text, value):
    assert value_of(load_settings(values={name: text}), name) == value
    assert value_of(toml(f'{name} = "{text}"'), name) == value
    assert read_axes({name: text}) == {name: [value]}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("radio.frequency", "2400", "2400MHz"),
        ("channel.snr", "20 dBm", "not a unit"),
        ("run.frames", "10³", "not a number"),
        ("run.frames", "1.000", "decimals or thousands"),
        ("run.seed", "1,000", "thousands with nothing"),
        ("channel.interferer", "none", "write auto"),
    ],
)
def test_a_value_is_refused_alike_in_a_flag_a_file_and_a_sweep(toml, name, text, cause):
    for read in (lambda: load_settings(values={name: text}), lambda: toml(f'{name} = "{text}"')):
        with pytest.raises(InputError, match=cause):
            read()
    with pytest.raises(InputError, match=cause):
        read_axes({name: text})


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        (["–snr", "−5", "dB"], "channel.snr", -5),
        (["--SNR", "-5"], "channel.snr", -5),
        (["--frequency", "'2 400 MHz'"], "radio.frequency", 2.4e9),
        (["--frequency", "“24.123456789 GHz”"], "radio.frequency", 24_123_456_789),
        (["--modulation", "8", "PSK"], "link.modulation", "8psk"),
        (["--channel", "TDL–A"], "channel.profile", "tdl-a"),
        (["--set", "link.lead", "=", "6", "ms"], "link.lead", 0.006),
        (["--set", "channel.snr=5", "--set", "Channel.SNR=6", "--snr", "7"], "channel.snr", 7),
    ],
)
def test_a_command_line_is_read_as_it_was_meant_and_printed_in_full(toml, capsys, words, name, value):
    assert run(["config", *words, "--speed", "1km/h"]) == 0
    assert value_of(toml(capsys.readouterr().out), name) == value


def test_only_a_flags_value_takes_the_next_word():
    assert normalise_arguments(["plot", "run1", "s", "--out", "a.pdf"]) == ["plot", "run1", "s", "--out", "a.pdf"]
    assert normalise_arguments(["sweep", "--lead", "1,", "2,", "4", "ms"]) == ["sweep", "--lead", "1,2,4ms"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--spacing", "30k"], "--set waveform.spacing="),
        (["--set", "channel.snr=5", "link.predict=false"], "--set before each"),
        (["--set", "run.frame=5"], "Did you mean run.frames"),
        (["--set", "channel=eva"], "channel.profile"),
        (["--set", "waveform.spacing=120"], "spacing of 120 Hz"),
        (["--channel", "x" * 5000], "or a CSV, .npz or .mat file"),
        (["--set", "radio.antenna=\udcff"], "encoding"),
    ],
)
def test_a_wrong_command_line_gets_its_fix(capsys, words, cause):
    assert run(["config", *words]) == 2
    assert cause in capsys.readouterr().err


def test_python_may_give_numpy_numbers_and_paths():
    given = {"channel.snr": np.arange(6)[5], "link.predict": np.False_, "channel.profile": Path("a.csv")}
    settings = changed(Settings(), given)
    assert (settings.channel.snr, settings.link.predict, settings.channel.profile) == (5, False, "a.csv")


def test_toml_pasted_from_a_document_reads_the_same(toml):
    pasted = "```toml\n[Channel]\nsnr\xa0= −5.5\nspeed = “36 km/h”\nprofile = ‘eva’\n[link]\npredict = False\n```\n"
    typed = '[channel]\nsnr = -5.5\nspeed = "10 m/s"\nprofile = "eva"\n[link]\npredict = false\n'
    assert toml(pasted) == toml(typed) != Settings()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[link]\n\nlead = 4 ms  # short\n", 'line 3.*Write  lead = "4 ms"'),
        ("[channel]\nsnr = 2,5\n", "line 2.*with a point"),
        ("[channel]\nsnr = 2\nsnr = 3\n", "line 3.*twice"),
        ("[channel]\nprofile = 'a.csv\nsnr = 3\n", "line 2"),
        ("[channel]\nsnr =", "line 2"),
        ('[channel]\nprofile = "C:\\Users\\a.csv"\n', "line 2.*single quotes"),
        ('[channel]\nprofile = "data\\new.csv"\n', "single quotes"),
        ("[run]\nframes = 2.000\n", "decimals or thousands"),
        ("[channel]\nsnr = [0, 5]\n", "afdm sweep"),
        ("Format = 2\n", "Upgrade"),
        ("a = " + "[" * 5000, "nested"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_in_a_file_gets_its_line_and_its_fix(toml, text, cause):
    with pytest.raises(InputError, match=f"lab.toml: .*{cause}"):
        toml(text)


def test_files_are_found_beside_the_settings_or_at_home(toml, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    for name in ("data/a.csv", "mine.py"):
        (tmp_path / name).touch()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    settings = toml("channel.profile = 'data\\a.csv'\nlink.precoder = 'mine.py:Mine'\ncontrol.keys = '~/k.json'")
    assert Path(settings.channel.profile) == tmp_path / "data" / "a.csv"
    assert settings.link.precoder == f"{tmp_path / 'mine.py'}:Mine"
    assert Path(settings.control.keys) == tmp_path / "k.json"


@pytest.mark.parametrize(
    ("text", "warnings"),
    [
        ("format = 1\nchannel.speed = 30", 1),
        ('format = 1\nchannel.speed = "30 m/s"', 0),
        (json.dumps({"format": 1, "channel": {"speed": 30}}), 0),
    ],
)
def test_a_speed_typed_without_its_unit_is_pointed_out(tmp_path, capsys, text, warnings):
    (path := tmp_path / "lab.toml").write_text(text)
    assert run(["config", "--config", str(path)]) == 0
    printed = capsys.readouterr()
    assert 'speed = "108 km/h"' in printed.out
    assert printed.err.count("30 m/s, or 108 km/h") == warnings


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("channel.snr", "−5:5:10 dB", [-5, 0, 5, 10]),
        ("channel.snr", "[-5 0 2.5]", [-5, 0, 2.5]),
        ("channel.snr", "0, 5,", [0, 5]),
        ("channel.speed", "18,36km/h,100m/s", [5, 10, 100]),
        ("link.lead", "2:2:4ms,0.1s", [0.002, 0.004, 0.1]),
        ("link.max_doppler", "1,2k,auto", [1000, 2000, None]),
        ("link.precoder", "[RSLP, mmse]", ["rslp", "mmse"]),
    ],
)
def test_a_sweeps_values(name, text, values):
    assert read_axes({name: text}) == {name: values}


@pytest.mark.parametrize("text", ["100 200", "1,5;2,5"])
def test_a_list_needs_commas(text):
    with pytest.raises(InputError, match="with commas"):
        read_axes({"link.max_doppler": text})


@pytest.mark.parametrize(
    ("text", "count"), [("0:30:5", 1), ("-10:10:2", 1), ("0:7:30", 0), ("0:5:30", 0), ("5:1:5", 0)]
)
def test_a_range_in_pythons_order_is_pointed_out_once(monkeypatch, capsys, text, count):
    def read_twice(*_, **__):
        read_axes({"channel.snr": text}), read_axes({"channel.snr": text})

    monkeypatch.setattr("transceiver.cli.main.app", read_twice)
    assert run([]) == 0
    lines = capsys.readouterr().err.splitlines()
    assert [line.startswith("afdm: warning: ") and "start:step:stop" in line for line in lines] == [True] * count


def test_from_python_a_warning_about_input_is_a_user_warning():
    with pytest.warns(UserWarning, match="start:step:stop"):
        read_axes({"channel.snr": "0:30:5"})


def test_a_key_with_a_letter_missing_gets_the_right_one():
    for name in KEYS.keys() - {"waveform.c1", "waveform.c2", *(f"{name}s" for name in KEYS)}:
        with pytest.raises(InputError, match=rf"Did you mean {name}\?"):
            load_settings(values={name[:-1]: 1})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("mismatch_db = -10", "Mismatch-dB\xa0= −10"),
        ("tone_snr_db = 20", 'tone_snr_db = "20 dB"'),
        ("stream_s = 10", 'stream_s = "10000 ms"'),
        ("soak_frames = 30000", "soak_frames = 3e4"),
        ('"2.45 GHz"', "2.45e9"),
    ],
)
def test_a_rig_file_is_read_as_a_settings_file_is(rig, old, new):
    one, other = rig(old, new), rig(old, old)
    assert (one.limits, one.lengths, one.resolved("bs")) == (other.limits, other.lengths, other.resolved("bs"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("spur_db = 25", "spur_db = inf", "limits.spur_db"),
        ("soak_frames = 30000", "soak_frames = 30.000", "thousands"),
        ("cabling", "cableing", "Did you mean cabling"),
        ("usrp:serial=31AB2D7", "USRP: serial=31AB2C4", "two radios"),
    ],
)
def test_a_wrong_rig_file_gets_its_fix(rig, old, new, cause):
    with pytest.raises(InputError, match=cause):
        rig(old, new)
