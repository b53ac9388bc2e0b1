"""Counts, channels and files across the sessions of one run."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgspec
import numpy as np
import pytest
import zmq
from helpers import afdm, inline, loosen_a_cable
from hypothesis import given
from hypothesis import strategies as st
from served import NARROW, Served

from transceiver.cli import checkpoint
from transceiver.link.control import messages
from transceiver.link.control.bs import BsControl
from transceiver.link.uplink_timing import UplinkTiming
from transceiver.metrics.link_monitor import LinkMonitor
from transceiver.metrics.result import Diagnosis
from transceiver.radio.emulated import wire
from transceiver.runtime.bs import BsRun
from transceiver.runtime.options import RunOptions
from transceiver.runtime.ue import run_ue
from transceiver.settings.load import changed
from transceiver.support.errors import LinkError, SessionLost


def noise(radios, for_now):
    bs, ue = radios
    ue.close(for_now)
    samples = bs.read(bs.now(), 1000)
    bs.close(for_now)
    return samples


def test_each_session_has_noise_of_its_own_and_the_emulator_ends_with_the_last():
    with closing(Served()) as served:
        first, second = noise(served.radios(1), True), noise(served.radios(2, number=2), True)
        assert abs(np.vdot(first, second)) < 0.2 * np.vdot(first, first).real
        assert np.array_equal(noise(served.radios(3), False), first)


def test_another_run_cannot_take_an_emulator_that_is_in_use():
    with closing(Served()) as served, ThreadPoolExecutor(1) as pool:
        radios, intruder = served.radios(1), pool.submit(served.radios, 2)
        while not intruder.done():
            radios[0].set_gains(0, 0)
            threading.Event().wait(0.02)
        with pytest.raises(LinkError, match="serving another run"):
            intruder.result()
        assert noise(radios, False).any()


def test_no_request_from_a_stranger_stops_the_emulator():
    requests = st.builds(wire.Read, st.integers(-9, 9), st.integers(-9, 9)) | st.builds(wire.Close)

    @given(st.lists(st.binary(max_size=40) | requests.map(wire.encode), min_size=1, max_size=3))
    def refused(frames):
        stranger.send_multipart(frames)
        assert stranger.poll(60_000)
        assert isinstance(wire.decode_reply(stranger.recv()), wire.Refused)

    with closing(Served()) as served, zmq.Context.instance().socket(zmq.DEALER) as stranger:
        radios = served.radios(1)
        stranger.connect(served.address)
        refused()
        assert noise(radios, False).any()


@pytest.mark.long
def test_two_sessions_add_up_and_each_recording_replays_to_its_share(tmp_path, monkeypatch):
    loosen_a_cable(monkeypatch, after_frames=29)
    options = RunOptions(record=str(tmp_path / "run"))
    with closing(Served(run__frames=50, channel__snr=10)) as served, ThreadPoolExecutor(1) as pool:
        control = BsControl(served.settings)
        theirs = pool.submit(run_ue, changed(served.settings, {"control.address": control.address}), id, options)
        result = BsRun(served.settings, control, id, options=options).run()
        assert theirs.result().frames == result.frames
    # The four frames after the 25th had been sent, and not yet reported.
    assert (result.diagnosis, result.sessions, result.frames.planned, result.frames.lost) == (None, 2, 50, 4)
    assert [(each.stage, each.message, each.after_frames) for each in result.outages] == [
        ("radio", "a loose cable.", 29)
    ]
    assert result.outages[0].duration_s > 0

    (later,) = (tmp_path / "run").glob("*-session-2")
    parts = [afdm(tmp_path, "replay", folder).result for folder in (tmp_path / "run", later)]
    assert [part["frames"]["planned"] for part in parts] == [29, 21]
    assert sum(part["downlink"]["errors"] for part in parts) == result.downlink.errors > 0
    assert sum(part["uplink"]["errors"] for part in parts) == result.uplink.errors


@pytest.mark.long
@pytest.mark.parametrize(
    ("realtime", "worked", "sessions"), [(True, True, 2), (True, False, 1), (False, True, 1)], ids=str
)
def test_only_on_a_real_clock_does_a_link_that_has_worked_try_again(realtime, worked, sessions, monkeypatch):
    verdicts = []

    def verdict(monitor, final=False):
        if verdicts:
            return None
        verdicts.append(Diagnosis("no beacon", "a lorry."))
        return verdicts[0]

    monkeypatch.setattr(LinkMonitor, "diagnosis", verdict)
    monkeypatch.setattr(LinkMonitor, "worked", worked)
    served = Served(run__realtime=realtime, run__frames=2, run__patience=10**6, **NARROW)
    with closing(served), ThreadPoolExecutor(1) as pool:
        control = BsControl(served.settings)
        pool.submit(run_ue, changed(served.settings, {"control.address": control.address}), id)
        result = BsRun(served.settings, control, id).run()
    assert (result.sessions, result.frames.planned) == (sessions, 2 * (sessions - 1))
    assert (result.diagnosis or result.outages[0]).message == "a lorry."


def test_in_lock_step_a_lost_tick_or_report_is_sent_again(monkeypatch):
    encode, counts = messages.encode, Counter()

    def garbling(session, message):
        counts[kind := type(message)] += 1
        return b"" if kind in (messages.Tick, messages.Reports) and counts[kind] in (6, 7) else encode(session, message)

    monkeypatch.setattr(messages, "encode", garbling)
    with closing(Served(run__frames=20)) as served, ThreadPoolExecutor(1) as pool:
        control = BsControl(served.settings)
        pool.submit(run_ue, changed(served.settings, {"control.address": control.address}), id)
        result = BsRun(served.settings, control, id).run()
    assert (result.diagnosis, result.sessions, result.frames.planned) == (None, 1, 20)
    assert result.frames.lost <= 2 * messages.BATCH


def test_a_link_that_stays_down_ends_the_run(monkeypatch):
    def faulty(*_):
        raise SessionLost("radio", "a loose cable.")

    monkeypatch.setattr(UplinkTiming, "receive", faulty)
    with closing(Served()) as served, ThreadPoolExecutor(1) as pool:
        control = BsControl(served.settings)
        theirs = pool.submit(run_ue, changed(served.settings, {"control.address": control.address}), id)
        result = BsRun(changed(served.settings, {"run.wait": 1}), control, id).run()
        assert theirs.result().diagnosis == result.diagnosis
    assert (result.diagnosis.stage, result.diagnosis.message) == ("radio", "a loose cable.")
    assert (len(result.outages), result.frames.planned) == (1, 0)
    assert result.sessions > 1


def test_unfinished_counts_are_kept_until_the_result_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_EVERY_S", 0)
    result, kept = inline(run__frames=3).run(), checkpoint.Checkpoint(tmp_path / "night.json")
    kept.offer(result)
    kept._writer.join()
    (path,) = tmp_path.glob("night.unfinished-*.json")
    stored = json.loads(path.read_text())
    assert (stored["frames"], stored["diagnosis"]["stage"]) == (msgspec.to_builtins(result.frames), "interrupted")
    kept.remove()
    assert list(tmp_path.iterdir()) == []
