"""What users stored with release 0.1.0 opens, whole."""

import json
import math
import runpy
import tarfile
from pathlib import Path

import matplotlib.image
import pytest
from release.stored import (
    DATA,
    assert_holds,
    assert_same_calibration,
    assert_same_run,
    assert_same_table,
    measured,
    read_csv,
    read_json,
)

from transceiver.cli.main import run

RIG_FILE = Path(__file__).parents[2] / "hil_tests" / "rig_file.py"
SWEEP = (
    "sweep --subcarriers 32 --seed 7 --speed 200km/h --snr 4,12 --precoder rslp,mmse "
    "--frames 300 --precision 0 --workers 1"
)
SMALL_SWEEP = "sweep --subcarriers 32 --precision 0 --workers 1 --snr 12 --frames 4"
# A recording holds the free ports that its run took, where the result holds the defaults.
PORTS = ("settings.radio.device", "settings.control.address")


def unpack(name, prefix=""):
    """Unpack the archive's files whose names begin with `prefix`."""
    Path(name).mkdir()
    with tarfile.open(f"{name}.tar.xz") as archive:
        for member in archive:
            if member.isfile() and member.name.startswith(f"{name}/{prefix}"):
                Path(member.name).write_bytes(archive.extractfile(member).read())


def fields(result, *names):
    return {name: result[name] for name in names}


@pytest.mark.parametrize("name", ["settings.toml", "settings.json"])
def test_a_settings_file_gives_back_every_value(afdm, name):
    assert_holds(afdm(f"config --config {name}"), read_json("settings.json"))


@pytest.mark.parametrize("name", ["result.json", "result-measured-channel.json", "result-file.json"])
def test_a_result_gives_back_every_setting(afdm, name):
    assert_holds(afdm(f"config --config {name}"), read_json(name)["settings"])


def test_the_same_command_makes_the_same_calibration(afdm):
    # The release's emulated USRP had no phase walk, and no rise.
    faults = "--set frontend.phase_walk=0 --set frontend.tx_settling=0"
    made = afdm(f"calibrate --config small.toml --frontend usrp {faults} --out again.json")
    assert_same_calibration(made, read_json("calibration.json"))


@pytest.mark.long
def test_a_calibration_still_says_what_it_was_made_on(afdm):
    result = afdm("loopback --config result.json --frontend ideal --frequency 2.4G --rx-gain 3")
    notes = " ".join(result["notes"])
    assert result["calibrated"]
    for stored in ("4000000000", "emulated-usrp-bs", "emulated-usrp-ue", "BS receive gain", "UE receive gain"):
        assert stored in notes


@pytest.mark.parametrize("end", ["bs", "ue"])
def test_each_ends_key_is_read(refusal, end):
    Path("cut.json").write_text(json.dumps({**read_json("throw-away-keys.json"), end: "cut short"}))
    assert "cut.json" in refusal("loopback --config small.toml --keys cut.json")


def test_a_rig_file_gives_back_every_value():
    rig = runpy.run_path(str(RIG_FILE))["read_rig"](Path("rig.toml"))
    limits, lengths = rig.limits, rig.lengths
    assert (rig.cabling, Path(rig.settings)) == ("cable", Path("small.toml").resolve())
    assert (limits.tone_snr_db, limits.offset_ppm, limits.spur_db, limits.mismatch_db) == (23, 7, 21, -13)
    assert (limits.uplink_ber, limits.downlink_ber, limits.lost_share) == (2e-3, 3e-3, 0.04)
    assert (lengths.stream_s, lengths.frames, lengths.soak_frames) == (6, 700, 9000)
    for end, own in {"bs": ("usrp:serial=0000001", 41, 31), "ue": ("usrp:serial=0000002", 42, 32)}.items():
        settings = rig.resolved(end)
        radio = settings.radio
        assert (radio.device, radio.tx_gain, radio.rx_gain) == own
        assert (radio.frequency, radio.attenuation, radio.transmit) == (915e6, 50, False)
        assert (settings.waveform.subcarriers, radio.oversampling) == (32, 3)


@pytest.mark.parametrize("ends", ["", "bs."], ids=["both ends", "the BS alone"])
def test_a_recording_replays_to_its_counts(afdm, ends):
    unpack("recording", ends)
    replay, stored = afdm("replay recording"), read_json("result.json")
    assert replay["source"] == "replay"
    assert bool(replay["notes"]) == bool(ends)
    assert_holds(replay, stored, measured, skip=("version", "source", "timing", "audit", "transmit", "notes", *PORTS))


def test_the_ues_recording_alone_replays_to_the_downlinks_counts(afdm):
    unpack("recording", "ue.")
    replay, stored = afdm("replay recording"), read_json("result.json")
    assert replay["uplink"]["bits"] == 0
    assert_holds(replay, fields(stored, "settings", "frames", "downlink"), measured, skip=PORTS)


def test_a_recording_with_datagrams_replays_to_their_bytes(afdm):
    unpack("recording-udp")
    replay, stored = afdm("replay recording-udp"), read_json("result-udp.json")
    assert_holds(replay, fields(stored, "frames"))
    assert_holds(replay["data"], fields(stored["data"], "downlink", "uplink"))


def test_a_recording_replays_with_another_estimator(afdm):
    unpack("recording")
    replay, stored = afdm("replay recording --estimator omp"), read_json("result.json")
    assert replay["settings"]["link"]["estimator"] == "omp"
    assert_holds(replay, fields(stored, "frames", "downlink"), measured)
    assert replay["uplink"]["bits"] == stored["uplink"]["bits"]
    assert replay["uplink"]["errors"] == pytest.approx(stored["uplink"]["errors"], rel=0.5)


def test_a_recording_exports_the_channel_that_it_did(afdm):
    unpack("recording")
    afdm("replay recording --export-channel again.jsonl")
    (header, *frames), (stored_header, *stored_frames) = (
        map(json.loads, Path(name).read_text().splitlines()) for name in ("again.jsonl", "measured-channel.jsonl")
    )
    assert_holds(header, stored_header)
    for frame, stored in zip(frames, stored_frames, strict=True):
        assert frame.keys() >= stored.keys()
        assert frame["power"] == pytest.approx(stored["power"], rel=0.02)


@pytest.mark.long
def test_a_measured_channel_plays_back_to_the_same_counts(afdm):
    result = afdm("loopback --config small.toml --channel measured-channel.jsonl --precoder mmse")
    assert_same_run(result, read_json("result-measured-channel.json"))


@pytest.mark.long
def test_a_file_crosses_a_csv_channel_as_it_did(afdm):
    Path("sent.bin").write_bytes(bytes(range(250)) * 4)
    result = afdm("loopback --config result-file.json --send sent.bin --receive got.bin")
    assert Path("got.bin").read_bytes() == Path("sent.bin").read_bytes()
    # With other noise another packet fails, and then the run is longer or shorter.
    stored = read_json("result-file.json")
    assert result["frames"]["planned"] == pytest.approx(stored["frames"]["planned"], abs=2)
    counts = ("frames.", "stages.", "audit.symbols", "downlink.bits", "uplink.bits", "data.downlink.", "data.uplink.")
    assert_same_run(result, stored, skip=counts)


def test_a_stopped_sweep_resumes_to_the_table_of_an_unbroken_run(afdm):
    assert [row["frames"] for row in read_csv("sweep-stopped/results.csv")] == [100, 0, 100, 0]
    afdm(f"{SWEEP} --out sweep-stopped")
    assert_same_table(read_csv("sweep-stopped/results.csv"), read_csv("sweep-finished/results.csv"))
    # The release counted no blocks, so only the points that it had not begun can know their rate.
    rows = read_csv("sweep-stopped/results.csv")
    assert [math.isnan(row["bler"]) for row in rows] == [math.isnan(row["goodput_bps"]) for row in rows] == [1, 0, 1, 0]
    released = list(read_csv("sweep-finished/results.csv")[0])
    assert list(rows[0])[: len(released)] == released


def test_counts_made_with_the_code_ignored_are_neither_continued_nor_drawn_as_coded(refusal):
    assert "uncoded" in refusal(f"{SMALL_SWEEP} --set link.fec=false,true --out sweep-fec")
    assert read_json("sweep-fec/state.json") == read_json(DATA / "sweep-fec/state.json")
    assert run(["plot", "sweep-fec", "--out", "fec.svg"]) == 0
    drawing = Path("fec.svg").read_text(encoding="utf-8")
    assert "ignored (uncoded)" in drawing
    assert "<!-- true -->" not in drawing


@pytest.mark.parametrize("kept", [True, False], ids=["its counts", "no counts"])
def test_a_sweep_with_keys_that_were_ignored_goes_on_as_it_began(afdm, refusal, kept):
    line = f"{SMALL_SWEEP} --set experiment.frame=paper --lead 8ms --set link.max_doppler=600Hz --out"
    if not kept:
        Path("sweep-paper/state.json").unlink()
    for _ in range(2):
        (point,) = afdm(f"{line} sweep-paper")["points"]
        assert_same_table([point], read_csv(DATA / "sweep-paper/results.csv"))
        assert "Dopplers sized from the true channel" in point["method"]
        assert "ignored link.max_doppler" in point["note"]
        assert "link.lead does nothing" in point["note"]
    assert "link.lead would do nothing" in refusal(f"{line} new")


def test_counts_from_the_released_channel_model_and_their_fallbacks_are_marked(afdm):
    assert run(["plot", "sweep-eva", "--out", "eva.svg"]) == 0
    assert "fallbacks" in Path("eva.svg").read_text(encoding="utf-8")
    (point,) = afdm(f"{SMALL_SWEEP} --channel eva --speed 500km/h --out sweep-eva")["points"]
    assert_same_table([point], read_csv(DATA / "sweep-eva/results.csv"))
    assert "4 of 4 frames were not precoded" in point["note"]
    assert "earlier version: 4 frames" in point["note"]


@pytest.mark.long
def test_a_stopped_sweep_keeps_its_counts_and_does_not_start_again(afdm):
    # A fresh start would reach the same table, so mark the stored counts.
    state, marked_errors = read_json("sweep-stopped/state.json"), 20_000
    state["tallies"]["0"]["rate"]["errors"] += marked_errors
    Path("sweep-stopped/state.json").write_text(json.dumps(state))
    errors = afdm(f"{SWEEP} --out sweep-stopped")["points"][0]["errors"]
    assert errors - marked_errors == pytest.approx(read_csv("sweep-finished/results.csv")[0]["errors"], rel=0.01)


def test_a_finished_sweep_gives_back_its_table_from_its_counts(afdm):
    Path("sweep-finished/results.csv").unlink()
    report, stored = afdm(f"{SWEEP} --out sweep-finished"), read_csv(DATA / "sweep-finished/results.csv")
    assert_holds(report, {"format": 1, "source": "emulated", "engine": "block"})
    table = read_csv("sweep-finished/results.csv")
    for point, row, stored_row in zip(report["points"], table, stored, strict=True):
        assert_holds(point, stored_row)
        assert_holds(row, stored_row)


def test_a_stored_sweep_opens_under_another_version_number_and_with_new_keys(afdm, refusal, monkeypatch):
    # No command can stand in for a later release, so this one test reaches into a private module.
    from transceiver.experiments.sweep import manifest

    values_of = manifest.values_of
    monkeypatch.setattr(manifest, "__version__", "99.0.0")
    monkeypatch.setattr(manifest, "KEYS", ["a.new_key", *manifest.KEYS])
    monkeypatch.setattr(manifest, "values_of", lambda settings: {"a.new_key": 0, **values_of(settings)})
    assert [point["frames"] for point in afdm(f"{SWEEP} --out sweep-finished")["points"]] == [300] * 4
    # Away from its default, the new key makes it another campaign.
    monkeypatch.setattr(manifest, "values_of", lambda settings: {"a.new_key": settings.run.seed, **values_of(settings)})
    assert "another campaign" in refusal(f"{SWEEP} --out sweep-finished")


@pytest.mark.long
def test_a_stored_sweep_grows_and_keeps_its_counts(afdm):
    before, larger = read_csv("sweep-finished/results.csv"), f"{SWEEP} --out sweep-finished".replace("4,12", "4,8,12")
    points = afdm(larger)["points"]
    assert [point["errors"] for point in points if point["snr_db"] != 8] == [row["errors"] for row in before]
    longer = larger.replace("--frames 300", "--frames 400")
    grown, fresh = (afdm(line)["points"] for line in (longer, longer.replace("sweep-finished", "fresh")))
    assert [point["frames"] for point in grown] == [400] * 6
    assert [point["ber"] for point in grown] == pytest.approx([point["ber"] for point in fresh], rel=0.02)


def test_a_finished_sweep_is_not_mixed_with_another(refusal):
    assert "run.seed" in refusal(f"{SWEEP.replace('--seed 7', '--seed 8')} --out sweep-finished")
    assert read_json("sweep-finished/state.json") == read_json(DATA / "sweep-finished/state.json")


def test_stored_sweeps_plot():
    assert run(["plot", "sweep-finished", "sweep-stopped/results.csv", "--out", "both.svg"]) == 0
    for label in ("sweep-finished", "sweep-stopped", "regularised SLP", "MMSE precoding"):
        assert label in Path("both.svg").read_text(encoding="utf-8")


@pytest.mark.long
def test_the_papers_folder_gives_back_its_curves(afdm):
    unpack("paper")
    curves = [Path(f"paper/fig{number}.csv") for number in (2, 3, 5, 6, 7, 8)]
    stored = [read_csv(path) for path in curves]
    for path in curves:
        path.unlink()
    assert len(afdm("reproduce --out paper --draws 2 --workers 1")["claims"]) >= 24
    for path, table in zip(curves, stored, strict=True):
        assert_same_table(read_csv(path), table)
        assert matplotlib.image.imread(path.with_suffix(".png")).std() > 0
