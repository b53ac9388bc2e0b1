"""`tr.sweep`, `tr.simulate`, and plug-ins as classes."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from experiments.plug_ins import Hold
from scipy.special import erfc, j0

import transceiver as tr

SLOW = {"channel.profile": "eva", "channel.speed": "10km/h", "frame.cycle": "1ms", "link.lead": "1ms"}
CONVENTIONAL = {"link.precoder": "mmse-receiver"}
pytestmark = pytest.mark.filterwarnings("ignore::transceiver.support.errors.InputWarning")


def sweep(axes=None, settings=None, frames=6, **more):
    return tr.sweep(axes, {"run.frames": frames, **(settings or {})}, **{"workers": 1, "precision": 0, **more})


class DenseMmse:
    multi_antenna = True

    def __init__(self, waveform, constellation):
        self.waveform = waveform

    def detect(self, paths, y, noise_var):
        h = np.vstack([self.waveform.channel_matrix(each) for each in paths])
        return np.linalg.solve(h.conj().T @ h + noise_var * np.eye(h.shape[1]), h.conj().T @ y.ravel())


class OwnOtfs:
    def __init__(self, n):
        pass

    def modulate(self, x):
        return np.fft.ifft(x.reshape(8, -1), axis=0, norm="ortho").ravel()


def test_a_sweep_has_the_rows_of_the_command_and_writes_nothing(command):
    table = sweep({"channel.snr": np.array([5, 15]), "link.precoder": ("rslp", "mmse")}, {"channel.speed": "300km/h"})
    assert list(Path().iterdir()) == []
    command("sweep --out out --frames 6 --workers 1 --precision 0 --snr 5,15 --precoder rslp,mmse --speed 300km/h")
    written = pd.read_csv("out/results.csv", keep_default_na=False, na_values="NaN")
    pd.testing.assert_frame_equal(table.to_pandas(), written, check_dtype=False)
    assert repr(table).startswith("Emulated: downlink, block model\nsnr_db")


def test_rows_tell_their_campaigns_apart_and_a_sum_gets_the_columns_that_differ():
    first, second = (sweep({"channel.snr": "5,10"}, {"channel.profile": name}, 2) for name in ("paper", "awgn"))
    assert pd.concat([first.to_pandas(), second.to_pandas()]).groupby("campaign").size().tolist() == [2, 2]
    assert [row["channel"] for row in (first + second).rows] == ["paper", "paper", "awgn", "awgn"]


@pytest.mark.parametrize(
    ("axes", "more", "cause"),
    [
        ({"channel.snr": []}, {}, "must have 1 to"),
        ({"channel.snr": range(10**9)}, {}, "must have 1 to"),
        ({"run.frames": [2, 3]}, {"settings": {}}, "cannot be swept"),
        ({"channel.snr": [1]}, {"settings": {"Channel.SNR": 2}}, "given twice"),
        ({"link.predictor": [Hold()]}, {}, "Give the class itself"),
        ({"link.predictor": [Hold, type("Hold", (Hold,), {})]}, {}, "a __name__ of its own"),
        ({"link.predictor": "Hold@0123abcd"}, {}, "was a class in Python"),
        ({"link.modulation": [Hold]}, {}, "single value"),
        ({}, {"engine": "fast"}, "engine cannot be"),
        ({"waveform.kind": ["afdm", OwnOtfs]}, {"engine": "radio"}, "cannot alternate"),
        ({"waveform.kind": ["otfs"], "waveform.subcarriers": [67]}, {}, "OTFS cannot lay out"),
        ({"waveform.kind": ["otfs", "ofdm"], "waveform.c1": [0.1]}, {}, "fixes waveform.c1"),
    ],
)
def test_a_wrong_call_names_its_cause(axes, more, cause):
    with pytest.raises(ValueError, match=cause):
        tr.sweep(axes, **more)


def test_c1_is_afdms_alone_and_a_plug_in_waveform_gives_what_its_built_in_twin_does():
    kinds, c1 = ["afdm", "ofdm", "otfs", OwnOtfs], {"waveform.c1": 5 / 128, "channel.snr": 10}
    afdm, _, otfs, own = sweep({"waveform.kind": kinds}, c1).rows
    assert afdm["errors"] == sweep({}, c1).rows[0]["errors"] != otfs["errors"]
    assert (own["waveform"], own["errors"]) == ("OwnOtfs", pytest.approx(otfs["errors"], abs=2))


@pytest.mark.parametrize(
    "settings",
    [
        CONVENTIONAL,
        {**CONVENTIONAL, "experiment.frame": "paper"},
        {**SLOW, "experiment.direction": "uplink", "radio.antennas": 2},
    ],
    ids=str,
)
def test_a_plug_in_detector_gives_what_its_built_in_twin_does(settings):
    ours, own = sweep({"link.detector": ["mmse", DenseMmse]}, {**settings, "channel.snr": 6}, 2).rows
    assert own["errors"] == pytest.approx(ours["errors"], abs=2)
    assert ours["errors"] > 20


@pytest.mark.long
@pytest.mark.parametrize("engine", ["block", "link"])
def test_a_predictor_that_holds_has_the_error_of_jakes_autocorrelation(engine):
    # The block model tests it over the downlink, and the link on the first pilot after the downlink's middle.
    slow = SLOW | {"channel.snr": 40, "channel.profile": "etu", "channel.redraw": 1 if engine == "block" else 0}
    ours, own = sweep({"link.predictor": ["tracker", Hold]}, slow, 30, engine=engine).rows
    error = 2 * (1 - j0(2 * np.pi * 37.06 * {"block": 1.42e-3, "link": 1.92e-3}[engine]))
    # The phase that the UE removes is up to half of that, and half a second of fading leaves some scatter.
    assert -4.5 < own["prediction_error_db"] - 10 * np.log10(error) < 2
    assert ours["prediction_error_db"] < own["prediction_error_db"] - 10


def test_a_predictor_that_knows_the_ray_is_followed_exactly(tmp_path):
    class KnowsTheDoppler(Hold):
        def update(self, times_s, taps, noise_var):
            self.taps = np.mean(taps * np.exp(-2j * np.pi * 2000 * times_s)[:, None], axis=0)

        def predict(self, times_s):
            return np.outer(np.exp(2j * np.pi * 2000 * times_s), self.taps)

    np.savez(path := tmp_path / "ray.npz", gain=[1, 0.5], delay_s=[0, 2 / 960e3], doppler_hz=[2000, 2000])
    known, held = sweep({"link.predictor": [KnowsTheDoppler, Hold]}, {"channel.profile": path, "channel.snr": 40}).rows
    assert known["prediction_error_db"] < -28 < -3 < held["prediction_error_db"]


def faulty(base, method, answer):
    return type("Faulty", (base,), {method: lambda self, first, *others: answer(first)})


@pytest.mark.parametrize(
    ("key", "plugin", "cause"),
    [
        ("link.predictor", faulty(Hold, "predict", lambda times: times), "a row of taps for each time"),
        ("link.predictor", faulty(Hold, "predict", lambda times: np.full((len(times), 17), np.nan)), "NaN"),
        ("link.predictor", faulty(Hold, "update", lambda _: 1 / 0), r"raised ZeroDivisionError at line \d"),
        ("link.detector", faulty(DenseMmse, "detect", lambda _: None), "returned None"),
        ("link.detector", type("Faulty", (DenseMmse,), {"multi_antenna": False}), "detects from one antenna"),
        ("waveform.kind", faulty(OwnOtfs, "modulate", np.fft.ifft), "not unitary"),
        ("waveform.kind", faulty(OwnOtfs, "modulate", np.conj), "not linear"),
        ("waveform.kind", faulty(OwnOtfs, "modulate", lambda x: np.r_[x[-16:], x]), "with no prefix"),
    ],
)
def test_a_faulty_plug_in_is_named_with_its_fault(key, plugin, cause):
    settings = {key: plugin, "radio.antennas": 2}
    with pytest.raises(ValueError, match=f"the plug-in Faulty.*{cause}"):
        sweep({}, settings | ({"experiment.direction": "uplink"} if key == "link.detector" else {}))
    with pytest.raises(ValueError, match=f"the plug-in Faulty.*{cause}"):
        list(tr.simulate(settings))


def test_a_class_that_holds_what_cannot_be_sent_runs_here_and_says_so_for_workers():
    locked = type("Locked", (Hold,), {"lock": threading.Lock()})
    assert sweep({}, {"link.predictor": locked}, 2).rows[0]["frames"] == 2
    with pytest.raises(ValueError, match="Locked cannot go to another process"):
        sweep({}, {"link.predictor": locked}, 2, workers=2)


NOTEBOOK = """
import numpy as np, transceiver as tr
SCALE = {scale}
def scaled(x): return SCALE * x
class Mine(tr.SlpPrecoder):
    def precode(self, paths, symbols, noise_var): return scaled(super().precode(paths, symbols, noise_var))
class Flat:
    def __init__(self, n): pass
    def modulate(self, x): return x
print("ran")
settings = {{"run.frames": {frames}, "channel.snr": 8, "frame.downlink_symbols": 4, "waveform.kind": Flat}}
table = tr.sweep({{"link.precoder": ["rslp", Mine]}}, settings, workers={workers}, out={out!r})
print([row["errors"] for row in table.rows])
"""


@pytest.mark.long
def test_classes_with_no_file_go_to_workers_and_to_a_link_and_their_folder_resumes_until_they_change(tmp_path):
    def run(scale=1.0, frames=4, workers=1, out="out", more=""):
        cell = NOTEBOOK.format(scale=scale, frames=frames, workers=workers, out=out) + more
        return subprocess.run([sys.executable, "-c", cell], cwd=tmp_path, capture_output=True, text=True)

    linked = 'print(tr.run_link(settings | {"link.precoder": Mine, "channel.snr": 25}).downlink.ber < 1e-2)'
    assert run(workers=2, more=linked).stdout.split("\n")[::2] == ["ran", "True"]
    assert run(frames=8, workers=2).stdout == run(frames=8, out=None).stdout != ""
    assert "another campaign: link.precoder" in run(scale=0.5, frames=8).stderr


@pytest.mark.parametrize(
    "settings",
    [
        {"link.modulation": "64qam", "channel.snr": 25},
        {**CONVENTIONAL, "waveform.kind": "otfs", "channel.snr": 10},
        pytest.param({**SLOW, "radio.antennas": 2, "link.users": 2, "channel.snr": 12}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_the_slots_of_a_simulation_have_the_errors_of_the_three_processes(settings):
    settings = {**settings, "run.frames": 8}
    slots, result = list(tr.simulate(settings)), tr.run_link(settings)
    assert sum(len(slot.lost) for slot in slots) == result.slots.planned
    assert sum(int((slot.decided != slot.bits)[~slot.lost].sum()) for slot in slots) == result.downlink.errors > 0
    assert all(((slot.llr < 0) == slot.decided).all() and slot.source == "emulated" for slot in slots)
    assert (slots[0].predicted_channel is None) == ("link.precoder" in settings)


def test_otfs_is_precoded_as_well_as_afdm_in_the_links_cycles():
    def errors(kind):
        slots = tr.simulate({**SLOW, "waveform.kind": kind, "channel.snr": 10, "run.frames": 6})
        return sum(int((slot.decided != slot.bits).sum()) for slot in slots if slot.decided is not None)

    assert 100 < errors("otfs") == pytest.approx(errors("afdm"), rel=0.25)


@pytest.mark.parametrize(
    "more", [{}, {"channel.frontend": "usrp", "radio.antennas": 2, "channel.fractional": True}], ids=str
)
def test_what_was_transmitted_through_the_true_channel_is_what_was_received(more):
    waveform = tr.Waveform()
    for slot in tr.simulate({"channel.snr": 40, "channel.speed": "100km/h", "run.frames": 3, **more}):
        (true,), (predicted,) = slot.true_channel, slot.predicted_channel
        assert np.sum(abs(predicted - true) ** 2) < 0.01 * np.sum(abs(true) ** 2)
        # The second symbol on the air is the first of data.
        sent = slot.transmitted.reshape(len(true), -1, 80)[:, 1]
        y = waveform.demodulate(sum(np.convolve(x, taps)[:80] for x, taps in zip(sent, true[:, 0], strict=True)))
        received = slot.received[0, 0]
        assert abs(np.vdot(y, received)) > 0.99 * np.linalg.norm(y) * np.linalg.norm(received)


def test_soft_bits_say_how_likely_their_errors_are():
    slots = list(tr.simulate({"channel.profile": "awgn", "channel.snr": 5, "link.precoder": "none", "run.frames": 20}))
    likely = np.mean([1 / (1 + np.exp(abs(slot.llr))) for slot in slots])
    assert likely == pytest.approx(erfc((10**0.5 / 2) ** 0.5) / 2, rel=0.15)


def test_a_simulation_shows_lost_slots_and_says_why_a_link_does_not_come_up():
    slots = list(tr.simulate({"run.frames": 12, "frontend.slips": "ue.rx@36:900"}))
    lost = [slot for slot in slots if slot.lost[0]]
    assert len(slots) == 12 > len(lost) > 0
    assert all(slot.decided is slot.received is slot.llr is None and slot.bits.shape == (1, 40, 128) for slot in lost)
    with pytest.raises(RuntimeError, match="no signal"):
        list(tr.simulate({"channel.snr": -40, "run.patience": 60}))
    with pytest.raises(ValueError, match=r"run\.realtime would do nothing"):
        tr.simulate({"run.realtime": True})
