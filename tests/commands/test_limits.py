"""Past a limit, input is refused before anything is allocated for it."""

import json
import tracemalloc
from pathlib import Path

import pytest

from transceiver.cli.main import run
from transceiver.emulator.channel import measured
from transceiver.support.files import MAX_TEXT_BYTES

HEADER = json.dumps({"format": 1, "kind": "measured channel", "source": "emulated", "tap_spacing_s": 1e-6}) + "\n"
FRAME = json.dumps({"power": 1, "doppler_hz": [250], "real": [[0.6, 0]], "imag": [[0, 0.8]]}) + "\n"
LONGEST = "--subcarriers 4096 --set waveform.prefix=128 --set waveform.pilot_root=1 --set frame.downlink_symbols=360"


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    """The error of a command that exits with 2, having taken little memory and made no folder."""
    monkeypatch.chdir(tmp_path)
    # So that imports are not counted.
    assert run(["sweep", "--out", "out", "--snr", "?"]) == 2
    capsys.readouterr()

    def call(line):
        tracemalloc.start()
        try:
            assert run(line.split()) == 2
            assert tracemalloc.get_traced_memory()[1] < 40e6
        finally:
            tracemalloc.stop()
        assert not Path("out").exists()
        return capsys.readouterr().err

    return call


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("config --subcarriers 4096 --set frame.downlink_symbols=1024", "radio samples is over the limit"),
        ("config --subcarriers 4096 --set waveform.spacing=1M --lead 500ms", "radio samples is over the limit"),
        ("config --subcarriers 2048 --set waveform.prefix=256 --set link.max_doppler=15k", "atoms is over the limit"),
        ("config --subcarriers 2048 --solver osqp", "1024 subcarriers"),
        ("sweep --out out --subcarriers 4096 --solver socp", "1024 subcarriers"),
        ("sweep --out out --snr 0:1e-9:30", "over 2000 values"),
        ("sweep --out out --seed 0:1:1999,5000", "over 2000 values"),
        ("sweep --out out --snr 1:1:100 --seed 1:1:100 --lead 1:1:100ms --speed 1:1:100m/s", "100,000,000 points"),
    ],
)
def test_values_that_are_legal_alone_are_refused_together(refusal, line, cause):
    assert cause in refusal(line)


def test_a_wide_window_is_refused_in_the_block_models_longest_bursts(refusal):
    assert "block model's limit" in refusal(f"sweep --out out --channel epa {LONGEST}")


def test_many_paths_are_refused_in_the_longest_bursts(refusal):
    Path("many.csv").write_text("delay_ns,power_db\n" + "0,0\n" * 256)
    assert "256 paths times a burst" in refusal(f"config --channel many.csv {LONGEST}")
    assert run(f"config --channel tdl-c --set channel.delay_spread=30ns {LONGEST}".split()) == 0


@pytest.mark.parametrize(
    ("flag", "start", "size", "cause"),
    [
        *((flag, "", 100 * MAX_TEXT_BYTES, "1,000,000 bytes") for flag in ("config", "channel", "calibration", "keys")),
        ("channel", HEADER, 10 * measured.MAX_LINE_BYTES, "line 2 is over the limit"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_huge_file_is_not_read_whole(refusal, flag, start, size, cause):
    with Path("huge").open("w") as file:
        file.write(start)
        file.truncate(size)
    assert cause in refusal(f"config --{flag} huge")


def test_a_measured_channel_has_a_size_limit(refusal, monkeypatch):
    Path("a.jsonl").write_text(HEADER + FRAME)
    monkeypatch.setattr(measured, "MAX_FILE_BYTES", len(HEADER))
    assert "it is over the limit" in refusal("config --channel a.jsonl")


@pytest.mark.parametrize("flag", ["config", "channel", "calibration", "keys"])
def test_deep_nesting_is_refused(refusal, flag):
    Path("deep.json").write_text('{"a":' + "[" * 100_000)
    assert "deep.json" in refusal(f"config --{flag} deep.json")


def test_a_measured_channel_may_have_a_bom_but_not_overflow(refusal):
    Path("a.jsonl").write_text(HEADER + FRAME, encoding="utf-8-sig")
    assert measured.read_measured(Path("a.jsonl")).frames[0][1].tolist() == [[0.6, 0.8j]]
    Path("b.jsonl").write_text(HEADER + FRAME.replace("0.6", "1e300"))
    assert "powers are not those of its taps" in refusal("config --channel b.jsonl")


@pytest.mark.parametrize(
    ("flags", "status"),
    [("", 2), ("--radio usrp:serial=NONE", 0), ("--radio usrp:serial=NONE --impose-channel paper", 2)],
)
def test_the_emulators_channel_limits_hardware_only_where_it_is_imposed(flags, status, capsys):
    assert run(f"config --set link.taps=2 {flags}".split()) == status
    assert ("link.taps is 2, too few" in capsys.readouterr().err) == bool(status)
