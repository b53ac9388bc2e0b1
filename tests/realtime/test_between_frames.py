"""What the ends do besides their signal processing is cheap, and still comes to the same."""

import gc
from itertools import pairwise

import numpy as np
import pytest
from helpers import inline, settings

from transceiver.dsp.channel import TapChannel
from transceiver.dsp.stacked import StackedChannel
from transceiver.metrics import link_check
from transceiver.metrics.expected_ber import joint_gains
from transceiver.metrics.intervals import Durations
from transceiver.phy.bursts import PrecodingProblem
from transceiver.runtime.process import collect_garbage, frame_loop
from transceiver.settings.phy_config import phy_config


@pytest.mark.parametrize("values", [{}, {"frame__cycle": "1ms"}])
def test_frames_leave_nothing_for_the_garbage_collector(values):
    link = inline(run__frames=1000, **values)

    def run(frames):
        for _ in range(frames):
            link.bs.loop.step()
            link.step_ue()

    run(36)
    with frame_loop():
        run(10)
        assert gc.collect() == 0


@pytest.mark.parametrize(("cycle", "users"), [(None, 1), ("1ms", 1), ("2ms", 2)])
def test_the_slow_work_is_done_once_a_frame_and_with_cycles_in_gaps_of_its_own(cycle, users):
    link, done = inline(frame__cycle=cycle, link__users=users, radio__antennas=users), []
    station, receivers = link.bs.loop.station, [each.receiver for each in link.bs.loop.policy.schemes[0].users]
    while link.bs.loop.frame not in link.bs.loop.planned:
        link.bs.loop.step()
        link.step_ue()

    def steps(user):
        for step in ("variances", "fit", "filter"):
            yield done.append((user, step))

    answer, station.chore = station._answer, lambda: done.append("chore")
    station._answer = lambda *arguments: (answer(*arguments), done.append("slot"))
    for user, receiver in enumerate(receivers):
        receiver.learn_in_steps = lambda user=user: steps(user)
    link.bs.loop.step()
    work = [each for each in done if each != "slot"]
    expected = [(user, step) for user in range(users) for step in ("variances", "fit", "filter")]
    assert sorted(work, key=str) == sorted([*expected, "chore"], key=str)
    if users == 1 and cycle:
        assert all("slot" in pair for pair in pairwise(done))
        assert done[-1] == "slot"


def test_garbage_is_collected_once_there_is_enough_of_it():
    with frame_loop():
        for _ in range(2 * gc.get_threshold()[0]):
            circle = []
            circle.append(circle)
        collect_garbage()
        assert gc.collect() < 10


@pytest.mark.parametrize("values", [{"channel__snr": 16}, {"channel__profile": "flat", "channel__speed": "3km/h"}])
def test_a_sample_of_the_frames_promises_what_all_of_them_do(monkeypatch, values):
    def promised(first_frames):
        monkeypatch.setattr(link_check, "_FIRST_FRAMES", first_frames)
        link = inline(run__frames=300, frame__downlink_symbols=16, **values)
        assert link.run().notes == []
        return link.bs.monitor._users[0]._check._downlink._by_snr

    assert promised(16) == pytest.approx(promised(300), rel=0.3)


@pytest.mark.parametrize(("users", "antennas"), [(1, 2), (2, 2), (2, 4), (3, 4)])
def test_the_joint_gains_are_the_squared_singular_values_at_each_frequency(users, antennas, rng):
    config = phy_config(settings(radio__antennas=antennas, link__users=users))
    taps, doppler = rng.normal(size=(2, users, antennas, 2, 5, 2)).view(complex)[..., 0], np.array([0.1, -0.05])
    links = [[[TapChannel(doppler, each) for each in row] for row in own] for own in taps]
    problems = [
        PrecodingProblem(StackedChannel.of(config.waveform, own), None, 0, np.array([start]), None, 0.5)
        for own, start in zip(links, (64.0, 640.0), strict=True)
    ]
    at_start = np.einsum("sualt,sl->suat", taps, np.exp(2j * np.pi * np.outer([1, 10], doppler)))
    singular = np.linalg.svd(np.fft.fft(at_start, 64).transpose(0, 3, 1, 2), compute_uv=False)
    expected = np.sort(singular.reshape(2, -1) ** 2) / (users * 0.5)
    np.testing.assert_allclose(np.sort(joint_gains(config, problems)), expected, rtol=1e-8)


def test_the_quantiles_of_durations_are_within_a_per_cent(rng):
    times, durations = rng.lognormal(-7, 1, 2000), Durations()
    for each in times:
        durations.add(each)
    exact = np.quantile(times, [0.5, 0.995, 1], method="inverted_cdf")
    assert durations.quantiles(0.5, 0.995, 1) == pytest.approx(exact, rel=0.011)
