"""Every setting changes a sweep's result on each engine and frame, or is refused there."""

from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from transceiver.dsp.precoding.slp_osqp import OsqpSolver
from transceiver.experiments.axes import read_axes
from transceiver.experiments.campaign import plan_campaign
from transceiver.experiments.counts import PointProgress
from transceiver.experiments.key_use import values_of
from transceiver.experiments.sweep.dispatch import run_batches
from transceiver.experiments.sweep.table import row_of
from transceiver.experiments.sweep.workers import open_workers
from transceiver.settings.keys import KEYS
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError

DATA = Path(__file__).parents[1] / "release" / "data"
# The block model in the link's frame and in the paper's, the link engine, and the radio engine.
MODES = {"block": "block", "paper": "block", "link": "link", "radio": "radio"}
ALL, FRAMED, EMULATED = "block paper link radio", "block link radio", "block paper link"
SMALL = "run.frames=4 frame.downlink_symbols=6"
IMPOSED, UNCALIBRATED = "radio.impose_channel=paper", "radio.calibration=off"
FLAT = "channel.profile=flat channel.speed=3km/h radio.impose_channel=flat"
# Each key: who uses it, a value that is not its default, and what else has to be set for it to matter.
PLACES = {
    "run.frames": (ALL, 5, ""),
    "run.seed": (ALL, 2, ""),
    "run.realtime": ("radio", "true", ""),
    "run.priority": ("radio", "false", ""),
    "run.patience": ("link radio", 60, "channel.uplink_snr=-30"),
    "run.wait": ("radio", "5s", ""),
    "run.timeout": ("radio", "5s", ""),
    "waveform.kind": (ALL, "ofdm", ""),
    "waveform.subcarriers": (ALL, 128, ""),
    "waveform.spacing": (ALL, "30kHz", ""),
    "waveform.c1": (ALL, 5 / 128, ""),
    "waveform.c2": (ALL, 0.01, ""),
    "waveform.prefix": (ALL, 12, "channel.snr=20"),
    "waveform.pilot_root": (ALL, 3, ""),
    "waveform.doppler_bins": (ALL, 4, "waveform.kind=otfs"),
    "frame.pilot_kind": ("paper", "embedded", ""),
    "frame.uplink_symbols": (FRAMED, 40, ""),
    "frame.pilots": (FRAMED, 24, ""),
    "frame.downlink_symbols": (ALL, 7, ""),
    "frame.guard": (FRAMED, "1ms", "channel.snr=20"),
    "frame.cycle": (FRAMED, "1ms", "frame.downlink_symbols=40"),
    "link.modulation": (ALL, "8psk", ""),
    "link.estimator": (ALL, "omp", ""),
    "link.omp_atoms": (ALL, 1, "link.estimator=omp"),
    "link.precoder": (ALL, "zf", ""),
    "link.predictor": (FRAMED, f"{Path(__file__).parent}/plug_ins.py:Hold", ""),
    "link.detector": (ALL, "one-tap", "link.precoder=mmse-receiver"),
    "link.solver": (ALL, "osqp", ""),
    "link.fec": (ALL, "true", ""),
    "link.lead": (FRAMED, "8ms", ""),
    "link.predict": (FRAMED, "false", ""),
    "link.history": (FRAMED, "false", "channel.redraw=0 link.modulation=16psk"),
    "link.users": (ALL, 2, "radio.antennas=2"),
    "link.user": ("", 0, ""),
    "link.taps": (ALL, 9, ""),
    "link.max_doppler": (ALL, "6kHz", ""),
    "radio.device": ("radio", "emulator:127.0.0.1:1", ""),
    "radio.transmit": ("radio", "true", ""),
    "radio.frequency": (ALL, "2GHz", ""),
    "radio.oversampling": ("link radio", 3, ""),
    "radio.backoff": ("link radio", 0, ""),
    "radio.tx_gain": ("link radio", -3, ""),
    "radio.rx_gain": ("link radio", -20, "frontend.bits=8"),
    "radio.calibration": ("link radio", "off", "frontend.filter_ripple=1"),
    "radio.antennas": (ALL, 2, ""),
    "radio.antenna": ("radio", "RX2", "radio.device=usrp:serial=0000001"),
    "radio.attenuation": ("radio", 40, "radio.device=usrp:serial=0000001"),
    "radio.full_power": ("radio", 10, "radio.device=usrp:serial=0000001"),
    "radio.clock_source": ("radio", "external", "radio.device=usrp:serial=0000001"),
    "radio.time_source": ("radio", "external", "radio.device=usrp:serial=0000001"),
    "radio.lead_in": ("link radio", "300us", ""),
    "radio.impose_channel": ("radio", "paper", ""),
    "control.address": ("radio", "tcp://127.0.0.1:1", ""),
    "control.keys": ("radio", DATA / "throw-away-keys.json", ""),
    "control.insecure": ("radio", "true", ""),
    "channel.profile": (EMULATED, "awgn", ""),
    "channel.snr": (ALL, 7, IMPOSED),
    "channel.uplink_snr": (ALL, 0, IMPOSED),
    "channel.speed": (ALL, "100km/h", IMPOSED),
    "channel.redraw": (ALL, 0, IMPOSED),
    "channel.fractional": (ALL, "true", IMPOSED),
    "channel.paths": (ALL, 5, IMPOSED),
    "channel.integer_doppler": (ALL, "true", f"channel.speed=4050km/h link.max_doppler=15kHz {IMPOSED}"),
    "channel.delay_spread": (ALL, "100ns", "channel.profile=tdl-a channel.speed=3km/h radio.impose_channel=tdl-a"),
    "channel.correlation": (ALL, "high", f"radio.antennas=2 {FLAT}"),
    "channel.user_loss": (EMULATED, "6", ""),
    "channel.user_speed": (EMULATED, "100km/h", ""),
    "channel.user_delay": ("link", "3.5us", ""),
    "channel.frontend": ("link", "usrp", UNCALIBRATED),
    "channel.timing_offset": ("link", 100.5, ""),
    "channel.frequency_offset": ("link", "5kHz", ""),
    "channel.interferer": ("link", -10, ""),
    "frontend.ppm": ("link", 5, ""),
    "frontend.bs_ppm": ("link", 5, ""),
    "frontend.ue_ppm": ("link", 5, ""),
    "frontend.drift": ("link", 1, ""),
    "frontend.random_start": ("link", "true", ""),
    "frontend.phase_noise": ("link", 5, ""),
    "frontend.phase_walk": ("link", 10, ""),
    "frontend.tx_settling": ("link", "30us", ""),
    "frontend.amplifier_backoff": ("link", 0, ""),
    "frontend.nominal_tx_gain": ("link", 3, "radio.tx_gain=0"),
    "frontend.filter_corner": ("link", 0.7, UNCALIBRATED),
    "frontend.filter_ripple": ("link", 1, UNCALIBRATED),
    "frontend.filter_mismatch": ("link", "false", f"frontend.filter_ripple=1 {UNCALIBRATED}"),
    "frontend.dc_offset": ("link", -6, ""),
    "frontend.iq_image": ("link", -10, ""),
    "frontend.bits": ("link", 5, ""),
    "frontend.leakage": ("link", 40, "frontend.timestamps=false frontend.stream_offset=2ms run.patience=60"),
    "frontend.latency": ("", "10ms", ""),
    "frontend.timestamps": ("link", "false", "frontend.stream_offset=50us"),
    "frontend.stream_offset": ("link", "50us", "frontend.timestamps=false"),
    "frontend.loss_interval": ("link", "50ms", "run.patience=60"),
    "frontend.slips": ("link", "ue.rx@17:137", ""),
    "frontend.mirrored": ("link", "true", "run.patience=60"),
    "experiment.direction": (EMULATED, "uplink", ""),
    "experiment.frame": ("block paper", "paper", ""),
    "experiment.knowledge": ("block paper", "perfect", ""),
    "experiment.strongest_atoms": ("paper", 1, ""),
    "experiment.truncation": ("paper", 0, ""),
}


def planned(mode, words):
    typed = {"experiment.frame": "paper"} if mode == "paper" else {}
    return plan_campaign(Settings(), read_axes(typed | dict(words)), MODES[mode], 0.0)


def context_of(name, mode):
    """Only the radio engine imposes a channel, and only the others have a channel of their own."""
    other = ("channel.", "frontend.") if mode == "radio" else ("radio.impose_channel",)
    words = [tuple(word.split("=", 1)) for word in f"{SMALL} channel.snr=8 {PLACES[name][2]}".split()]
    return tuple(word for word in words if not word[0].startswith(other))


@cache
def measured(mode, words):
    campaign = planned(mode, words)
    progress = {0: PointProgress.of(campaign.points[0].settings)}
    with open_workers(1, None) as workers:
        run_batches(campaign, progress, workers, lambda: None)
    row = row_of(campaign.points[0], progress[0], campaign.engine, "emulated")
    # Cut short, so that a difference in rounding is no change.
    numbers = (row.get(name, 0) for name in ("bits", "errors", "goodput_bps", "nmse_db", "snr_measured_db"))
    return [f"{number:.5g}" for number in numbers], row["note"]


def keys_used_by(mode):
    return [name for name, (users, _, _) in PLACES.items() if mode in users.split()]


def test_every_key_has_its_place():
    assert PLACES.keys() == KEYS.keys()


@pytest.mark.parametrize("mode", MODES)
def test_a_key_that_is_not_used_is_refused(mode):
    for name in KEYS.keys() - keys_used_by(mode):
        with pytest.raises(InputError, match=name):
            planned(mode, [(name, str(PLACES[name][1]))])


@pytest.mark.parametrize("mode", ["block", "paper", pytest.param("link", marks=pytest.mark.long)])
def test_a_key_that_is_taken_changes_the_result(mode):
    idle = []
    for name in (name for name in keys_used_by(mode) if name != "link.solver"):
        context, value = context_of(name, mode), "link" if (name, mode) == ("experiment.frame", "paper") else None
        words = (*context, (name, value or str(PLACES[name][1])))
        assert planned(mode, words).points[0].remarks == ()
        idle += [name] * (measured(mode, words) == measured(mode, context))
    assert idle == []


@pytest.mark.parametrize("mode", EMULATED.split())
def test_the_solver_that_is_named_is_the_one_that_runs(mode, monkeypatch):
    # All solvers give the same counts, so the result cannot show it.
    calls, solve = [], OsqpSolver.solve
    monkeypatch.setattr(OsqpSolver, "solve", lambda *given: calls.append(1) or solve(*given))
    measured(mode, (("run.frames", "2"), ("frame.downlink_symbols", "1"), ("link.solver", "osqp")))
    assert len(calls) >= 2


def test_a_key_that_the_radio_engine_takes_is_in_the_settings_of_its_run():
    # Nothing is opened: the run is that of `afdm bs`, whose own tests cover these keys.
    for name in keys_used_by("radio"):
        context = context_of(name, "radio")
        before, after = (planned("radio", (*context, *more)).points[0] for more in ([], [(name, str(PLACES[name][1]))]))
        assert values_of(after.settings)[name] != values_of(before.settings)[name]
        assert after.remarks == ()


@pytest.mark.parametrize(
    ("name", "values", "others"),
    [
        ("link.omp_atoms", "2,3", {}),
        ("link.solver", "osqp,fast", {"link.precoder": "mmse"}),
        ("link.precoder", "zf,mmse", {"experiment.direction": "uplink"}),
        ("link.estimator", "omp,sbl", {"experiment.knowledge": "perfect"}),
        ("channel.delay_spread", "100,200ns", {"channel.profile": "eva"}),
        ("channel.fractional", "true,false", {"channel.profile": "eva"}),
        ("channel.paths", "2,4", {"channel.profile": "eva"}),
        ("link.detector", "one-tap,mmse", {}),
        ("link.estimator", "omp,sbl", {"experiment.frame": "paper", "frame.pilot_kind": "embedded"}),
        ("channel.delay_spread", "100,200ns", {"channel.profile": "tdlc300"}),
        ("channel.speed", "3,30km/h", {"channel.profile": "eva70"}),
        ("channel.speed", "3,30km/h", {"channel.profile": "awgn"}),
        ("channel.speed", "3,30km/h", {"channel.profile": DATA / "measured-channel.jsonl"}),
    ],
)
def test_a_key_that_the_other_settings_leave_idle_is_named_and_cannot_be_swept(name, values, others):
    with pytest.raises(InputError, match=f"{name} would do nothing"):
        planned("block", {**others, name: values})
    first = read_axes({name: values})[name][0]
    remark, *_ = planned("block", {**others, name: KEYS[name].show(first)}).points[0].remarks
    assert remark.startswith(f"{name} does nothing")


def test_a_key_needs_only_some_of_the_schemes():
    points = planned("block", {"link.estimator": "sbl,omp", "link.omp_atoms": "2,3"}).points
    assert [point.remarks for point in points] == [()] * 4
    link, paper = planned("block", {"experiment.frame": "link,paper", "link.lead": "8ms"}).points
    assert not link.remarks
    assert "link.lead does nothing" in paper.remarks[0]


@pytest.mark.parametrize("source", ["--preset pluto", "--config lab.json"])
def test_a_preset_or_a_resolved_file_runs_in_the_papers_frame_and_says_what_is_unused(command, source):
    assert command("config --preset pluto --json lab.json").status == 0
    said = command(f"sweep --out out --frames 2 --workers 1 --set experiment.frame=paper {source}")
    assert said.status == 0
    for text in (said.stderr, pd.read_csv("out/results.csv").note[0]):
        assert "link.lead does nothing" in text
        assert "frame.guard does nothing" in text


def test_the_papers_frame_never_asks_for_a_lead_that_it_would_refuse(measure):
    slow = {"waveform__spacing": "200Hz", "channel__speed": "1km/h", "run__frames": 2}
    with pytest.raises(InputError, match=r"link\.lead must be at least"):
        measure(**slow)
    assert measure(**slow, experiment__frame="paper").ber[0] < 0.01
