"""Short cycles with what a bench adds to a link: recordings, captures, real data and plug-ins."""

import contextlib
import signal
import socket
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from bench.test_captures import write
from helpers import afdm, free_port, inline, settings

from transceiver.emulator.channel.draws import draw
from transceiver.experiments.bench.paths import TimedLink, time_frames
from transceiver.runtime.options import RunOptions
from transceiver.runtime.resolve import advice, profile_of
from transceiver.runtime.simulation import Simulation

EXAMPLES = Path(__file__).parents[2] / "examples"
CYCLE = {"frame__cycle": "1ms", "link__lead": "1ms"}
FLAGS = ("--cycle", "1ms", "--lead", "1ms")
WAY = {"ue": "downlink", "bs": "uplink"}


@pytest.mark.long
def test_three_commands_carry_a_file_and_a_replay_counts_each_slot_alike(
    launch, tmp_path, rng, replay, assert_same_counts
):
    (tmp_path / "a.bin").write_bytes(data := rng.bytes(6000))
    radio = ("--radio", f"emulator:127.0.0.1:{free_port()}")
    both = (*radio, "--control", free_port(), "--record", "rec")
    # At this speed the BS leaves some of a frame's slots plain.
    launch("emulator", *radio, "--channel", "eva", "--speed", "70km/h")
    ue = launch("ue", *both, "--receive", "b.bin")
    live = afdm(tmp_path, "bs", *both, *FLAGS, "--send", "a.bin", "--fec").result
    assert (ue.wait(60), (tmp_path / "b.bin").read_bytes() == data) == (0, True)
    assert (live["settings"]["channel"]["redraw"], live["audit"]["loss_db_p95"] < 0.05) == (0, True)
    assert live["slots"]["fallback"] != 15 * live["frames"]["fallback"]
    status, again = replay(tmp_path / "rec")
    assert (status, again["timing"]["lead_s"]) == (0, live["timing"]["lead_s"])
    assert_same_counts(again, live)
    alone = replay(tmp_path / "rec" / "ue.sigmf-meta")[1]
    assert alone["downlink"]["errors"] == live["downlink"]["errors"] > 0


@pytest.mark.long
def test_a_udp_datagram_crosses(launch, rng):
    with socket.socket(type=socket.SOCK_DGRAM) as client, socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(0.3)
        ports = ("--udp-in", port := free_port(), "--udp-out", server.getsockname()[1])
        link = launch("loopback", *FLAGS, "--channel", "awgn", *ports)
        datagram, heard, deadline = rng.bytes(3000), None, time.monotonic() + 300
        while heard is None and link.poll() is None and time.monotonic() < deadline:
            client.sendto(datagram, ("127.0.0.1", port))
            with contextlib.suppress(TimeoutError, ConnectionError):
                heard = server.recv(4000)
    link.send_signal(signal.SIGINT)
    assert heard == datagram, link.communicate(timeout=60)[1]


@pytest.mark.long
@pytest.mark.parametrize(
    "values",
    [
        {"link__precoder": "mmse-receiver"},
        {
            "link__precoder": f"{EXAMPLES / 'my_precoder.py'}:MyPrecoder",
            "link__estimator": f"{EXAMPLES / 'my_estimator.py'}:MyEstimator",
        },
    ],
    ids=["conventional", "plug-ins"],
)
def test_other_receivers_and_precoders_follow_the_paper_s_channel(values):
    result = inline(run__frames=3, **CYCLE, **values).run()
    assert (result.slots.delivered, result.slots.fallback) == (45, 0)
    assert result.downlink.ber < 0.01


@pytest.fixture(scope="module")
def air():
    """Each end's stream from the middle of a frame on, the live link's BER there, and a frame's length."""
    link, records = inline(run__frames=10**6, channel__snr=13, run__seed=3, **CYCLE), []
    link.air.forget = lambda time: None
    for _ in range(46):
        records += link.bs.loop.step()
        link.step_ue()
    size, records = link.config.frame_samples, [record for record in records if 20 < record.frame < 40]
    slots = {end: [getattr(record, way) for record in records] for end, way in WAY.items()}
    ber = {end: np.mean([each.counts.errors / each.slot.bits for each in own]) for end, own in slots.items()}
    return {end: link.air.receive(end, 20 * size + 12_345, 20 * size) for end in WAY}, ber, size


@pytest.mark.long
@pytest.mark.parametrize(
    ("end", "gap", "most_lost"), [("ue", None, 0), ("bs", None, 0), ("ue", "marked", 2), ("bs", "marked", 0)]
)
def test_another_program_s_capture_gives_the_live_link_s_ber(air, tmp_path, replay, end, gap, most_lost):
    samples, ber, size = air[0][end], air[1][end], air[2]
    stop, resume = 8 * size + 777, 9 * size + 9999
    captures = [{"sample_start": 0, "global_index": 0}, {"sample_start": stop, "global_index": resume}]
    path = (
        write(tmp_path, np.delete(samples, np.s_[stop:resume]), captures=captures) if gap else write(tmp_path, samples)
    )
    status, result = replay(path, "--end", end, "--seed", 3, *FLAGS)
    assert (status, result["frames"]["planned"] >= 17, result["frames"]["lost"] <= most_lost) == (0, True, True)
    assert result[WAY[end]]["ber"] == pytest.approx(ber, rel=0.15)
    assert (result[WAY[end]]["ber_all"] > 2 * ber) == bool(gap)


@pytest.mark.long
def test_the_uplinks_are_found_again_after_samples_were_lost_without_a_mark(air, tmp_path, replay):
    samples, ber, size = air[0]["bs"], air[1]["bs"], air[2]
    path = write(tmp_path, np.delete(samples, np.s_[8 * size + 777 : 9 * size + 9999]))
    status, result = replay(path, "--end", "bs", "--seed", 3, *FLAGS)
    assert (status, result["frames"]["delivered"] >= 14, result["frames"]["lost"] > 0) == (0, True, True)
    assert result["uplink"]["ber"] == pytest.approx(ber, rel=0.3)
    assert "about 18.4 ms are missing" in result["notes"][0]


@pytest.mark.long
def test_the_export_shows_both_rays_over_a_whole_frame(tmp_path, replay):
    (tmp_path / "rays.csv").write_text("delay_ns,power_db,doppler_hz\n0,0,900\n2083.333,-6,-700\n")
    chosen = settings(run__frames=4, channel__snr=30, channel__profile=str(tmp_path / "rays.csv"), **CYCLE)
    link = Simulation(chosen, options=RunOptions(record=str(tmp_path / "rec")))
    with closing(link.bs.instruments):
        link.run()
    assert replay(tmp_path / "rec", "--export-channel", tmp_path / "measured.jsonl")[0] == 0
    profile = profile_of(settings(channel__profile=str(tmp_path / "measured.jsonl")))
    assert "do not join up" in advice(settings(channel__profile=str(tmp_path / "measured.jsonl"), **CYCLE))[-1]
    for index in range(4):
        _, gains = draw(profile, 0.0, None, index).sample(0.0, 1e-4, 135)
        main = np.argmax(np.mean(abs(gains) ** 2, axis=1))
        truth = link.air.true_gains((link.bs.loop.planned.first + index) * link.config.frame_samples, 384, 135)
        assert gains[main + 2] / gains[main] == pytest.approx(truth[1] / truth[0], abs=0.08)


@pytest.mark.long
def test_the_benchmark_has_a_turnaround_for_each_slot_and_a_stage_s_time_for_each_frame():
    time_frames(3, timed := TimedLink(settings(**CYCLE), 3))
    counts = {name: len(watch.seconds) for name, watch in timed.watches.items()}
    assert (counts.pop("turnaround"), set(counts.values()), "BS: SBL" in counts) == (45, {3}, True)
