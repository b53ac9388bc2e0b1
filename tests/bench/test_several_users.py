"""Recordings of a BS with several antennas and of its users, and other programs' captures of such a link."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgspec
import numpy as np
import pytest
import sigmf
from bench.test_captures import OSCILLATOR, RUN, noise, retuned, write
from helpers import inline, settings
from scipy.signal import resample
from served import Served

from transceiver.cli.bench_flags import _new_recording
from transceiver.link.control.bs import BsControl
from transceiver.link.user_equipment import UserEquipment
from transceiver.phy.bursts import uplink_samples
from transceiver.radio.tuning import tuning_of
from transceiver.recording.capture import RadioTap
from transceiver.recording.cycle_search import CycleSearch
from transceiver.recording.reader import Recording
from transceiver.recording.stream import Stream
from transceiver.runtime.bs import BsRun
from transceiver.runtime.options import RunOptions
from transceiver.runtime.ue import run_ue
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import InputError, LinkError

pytestmark = pytest.mark.long
TWO = {"radio__antennas": 2, "link__users": 2, "channel__snr": 12, "frontend__random_start": True}
CYCLE = {"frame__cycle": "1ms", "link__lead": "1ms"}


def record(folder, second_comes_late=False, **values):
    """A run of the BS's and the UEs' own code, each in a thread. Returns the result as JSON has it."""
    options, waiting = RunOptions(record=str(folder)), [1, 0]

    def start_ue():
        own = {"control.address": control.address, "link.user": waiting.pop(), "radio.antennas": 1}
        pool.submit(run_ue, changed(served.settings, own), id, options)

    def follow(so_far):
        if waiting and so_far.frames.planned:
            start_ue()

    with closing(Served(**TWO | values)) as served, ThreadPoolExecutor(2) as pool:
        control = BsControl(served.settings)
        for _ in range(2 - second_comes_late):
            start_ue()
        result = BsRun(served.settings, control, follow, options, quorum="all to begin").run()
    return json.loads(msgspec.json.encode(result))


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The folder, the result, and all that the BS's radio gave."""
    folder, reads, read = tmp_path_factory.mktemp("two"), [], RadioTap.read
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RadioTap, "read", lambda *words: reads.append((words[1], read(*words))) or reads[-1][1])
        live = record(folder, run__frames=12, channel__user_loss="0 3")
    return folder, live, [(start, samples) for start, samples in reads if samples.ndim == 2]


def test_a_replay_gives_each_users_counts_and_the_antennas_calibration(recorded, replay, assert_same_counts):
    folder, live, _ = recorded
    status, again = replay(folder)
    assert (status, again["notes"]) == (0, live["notes"])
    assert 0 < live["users"][0]["downlink"]["errors"] != live["users"][1]["downlink"]["errors"]
    assert_same_counts(again, live)
    assert again["antennas"] == live["antennas"]
    assert abs(again["antennas"][1]["phase_deg"]) > 5


def test_the_sigmf_library_reads_each_antenna_and_knows_whose_burst_it_is(recorded):
    folder, _, reads = recorded
    files = {path.stem: sigmf.fromfile(path, skip_checksum=True) for path in folder.glob("*.sigmf-meta")}
    assert {name: file.num_channels for name, file in files.items()} == {"bs": 2, "ue": 1, "ue1": 1}
    for file in files.values():
        with np.testing.assert_no_warnings():
            file.validate()
        assert file.get_global_field("afdm:run")["format"] == 2
    notes, first = files["bs"].get_annotations(), files["bs"].get_global_field("afdm:run")["first"]
    assert [note["afdm:user"] for note in notes[:6]] == [0, 1] * 3
    for note, (start, samples) in zip(notes, reads, strict=True):
        assert note["core:sample_start"] == start - first
        assert np.array_equal(files["bs"].read_samples(start - first, note["core:sample_count"]).T, samples)


def test_a_ues_own_samples_decide_its_counts_and_without_them_its_reports_do(recorded, tmp_path, replay):
    folder, live = shutil.copytree(recorded[0], tmp_path / "rec"), recorded[1]
    errors = [user["downlink"]["errors"] for user in live["users"]]
    samples = np.fromfile(folder / "ue1.sigmf-data", np.float32)
    (samples + np.random.default_rng(0).normal(0, 0.04, len(samples))).astype("f4").tofile(folder / "ue1.sigmf-data")
    first, second = (user["downlink"]["errors"] for user in replay(folder)[1]["users"])
    assert (first == errors[0], second > errors[1]) == (True, True)
    # As a killed UE leaves it.
    (folder / "ue1.frames.jsonl").write_text("".join((folder / "ue1.frames.jsonl").read_text().splitlines(True)[:3]))
    again = replay(folder)[1]
    assert [user["downlink"]["errors"] for user in again["users"]] == errors
    assert any(note.startswith("UE 1 has no recording here of") for note in again["notes"])


def test_one_ue_is_replayed_alone_by_its_number_or_as_a_raw_file(recorded, replay):
    folder, live, _ = recorded
    status, again = replay(folder, "--end", "ue", "--user", 1)
    assert (status, again["user"], again["users"][0]["frames"]["planned"]) == (0, 1, 0)
    assert again["downlink"]["errors"] == again["users"][1]["downlink"]["errors"]
    assert again["downlink"]["errors"] == live["users"][1]["downlink"]["errors"]
    status, raw = replay(folder / "ue1.sigmf-data", "--rate", "3.84e6", "--users", 2, "--user", 1)
    assert (status, raw["frames"]["delivered"] >= 12) == (0, True)
    assert raw["downlink"]["ber"] == pytest.approx(again["downlink"]["ber"], rel=0.5)


def test_what_a_replay_of_several_cannot_do_is_refused(recorded, tmp_path, replay):
    folder = recorded[0]
    bare = write(tmp_path, bytes(1600), num_channels=2)
    swapped = tmp_path / "swapped"
    swapped.mkdir()
    for name in ("bs.sigmf-meta", "bs.sigmf-data"):
        shutil.copy(folder / name, swapped)
    (swapped / "bs.frames.jsonl").write_text("".join((folder / "bs.frames.jsonl").read_text().splitlines(True)[1:]))
    for words, cause in (
        ((folder, "--export-channel", tmp_path / "c"), "that of one antenna"),
        ((folder, "--end", "ue"), "ue.sigmf-meta, ue1.sigmf-meta"),
        ((folder, "--end", "ue", "--user", 2), "no recording of UE 2"),
        ((folder, "--user", 1), "--end ue"),
        ((folder, "--antennas", 4), "radio.antennas was fixed"),
        ((swapped,), "a line for each user in turn"),
        ((bare,), "a UE has one antenna"),
        ((bare, "--end", "bs"), "Give --antennas 2"),
        ((bare, "--end", "bs", "--antennas", 2, "--users", 2), "only with the BS's journal"),
    ):
        status, said = replay(*words)
        assert (status, cause in said) == (2, True), said


def test_a_ue_may_record_beside_the_other_users_but_a_new_run_may_not(recorded):
    _new_recording(recorded[0], [""], ["ue", "ue1"], may_join=True)
    with pytest.raises(InputError, match="already holds"):
        _new_recording(recorded[0], [""], ["ue", "ue1"], may_join=False)


def test_a_ue_that_left_and_came_back_is_replayed_from_both_its_recordings(
    tmp_path, monkeypatch, replay, assert_same_counts
):
    step, counted = UserEquipment.step, []

    def faulty(ue):
        counted.extend([ue.frame] * (ue._config.user == 1 and ue.tick.counting))
        if ue._config.user == 1 and len(counted) == 3:
            counted.append(0)
            raise LinkError("radio", "a loose cable.")
        return step(ue)

    with monkeypatch.context() as patch:
        patch.setattr(UserEquipment, "step", faulty)
        live = record(tmp_path / "rec", run__frames=40, channel__timing_offset=300, link__precoder="mmse")
    first, second = (user["frames"] for user in live["users"])
    assert 10 < second["delivered"] < first["delivered"] - 5
    assert (tmp_path / "rec" / "ue1-return-1.sigmf-data").exists()
    again = replay(tmp_path / "rec")[1]
    assert_same_counts(again, live)
    assert not any("recording" in note for note in again["notes"])


def test_a_ue_that_joined_cycles_late_is_replayed(tmp_path, monkeypatch, replay, assert_same_counts):
    monkeypatch.setattr(BsControl, "missing", [])  # so that the BS does not wait for it
    monkeypatch.setattr("transceiver.runtime.bs._PROGRESS_S", 0)
    cheap = {"link__precoder": "mmse", "radio__calibration": "off", "frontend__random_start": False}
    live = record(tmp_path / "rec", True, run__frames=30, channel__speed="30km/h", **cheap, **CYCLE)
    assert "UE 1 joined late." in live["notes"]
    assert 0 < live["users"][1]["frames"]["delivered"] < live["users"][0]["frames"]["delivered"] - 5
    again = replay(tmp_path / "rec")[1]
    assert_same_counts(again, live)
    assert again["radios"].keys() == live["radios"].keys()
    assert not any("recording" in note for note in again["notes"])


def captured(frames, **values):
    """What the BS's antennas receive in the last `frames` of a run, from the middle of one on, and each one's BER."""
    link, records = inline(run__frames=10**6, **values), []
    link.air.forget = lambda time: None
    for _ in range(16 + frames):
        records += link.bs.loop.step()
        link.step_ue()
    size, uplinks = link.config.frame_samples, [record.uplink for record in records[-frames:-1]]
    bers = [each.counts.errors / each.slot.bits for each in uplinks]
    return link.air.receive("bs", (records[-frames].frame - 1) * size + 12_345, frames * size), bers


@pytest.mark.parametrize("frame", [{}, CYCLE], ids=["long frame", "cycles"])
def test_another_programs_capture_of_two_antennas_is_decoded_with_both(frame, tmp_path, replay):
    values = {name.replace(".", "__"): value for name, value in RUN.items()} | frame
    samples, bers = captured(6 if frame else 14, radio__antennas=2, channel__snr=7, **values)
    flags = [f"--set={name.replace('__', '.')}={value}" for name, value in values.items()]
    rows = np.array([retuned(row, 4.8e6, OSCILLATOR + 2e5) for row in samples])
    path = write(tmp_path, rows.T.ravel(), "ci16_le", 4.8e6, [{"frequency": OSCILLATOR + 2e5}], num_channels=2)
    status, both = replay(path, "--end", "bs", "--antennas", 2, *flags)
    assert (status, both["frames"]["delivered"] >= len(bers) // 2) == (0, True)
    ber = np.mean(bers[-both["frames"]["delivered"] :])
    assert both["uplink"]["ber"] == pytest.approx(ber, rel=0.4)
    assert replay(write(tmp_path, samples[0]), "--end", "bs", *flags)[1]["uplink"]["ber"] > 2 * ber


def test_the_search_for_cycles_finds_a_slot_that_is_a_whole_subcarrier_off(tmp_path):
    chosen = settings(link__max_doppler="8kHz", **CYCLE)
    config, rng = phy_config(chosen), np.random.default_rng(0)
    slots = uplink_samples(config, rng.integers(2, size=config.schedule.pooled("uplink").bits).reshape(-1, 128))
    cycles = np.tile(np.pad(slots, ((0, 0), (100, config.cycle - 100 - config.uplink.length))).ravel(), 3)
    samples = resample(cycles, 4 * len(cycles))
    samples *= 0.1 * np.exp(2j * np.pi * (config.centre + 15e3 / 3.84e6) * np.arange(len(samples)))
    stream = Stream(Recording(write(tmp_path, samples + noise(0, len(samples), 0.003))), tuning_of(chosen))
    position, _ = CycleSearch(config, stream, 1)._decode(0)
    assert position % (4 * config.cycle) == pytest.approx(400, abs=1)
