from itertools import pairwise

import numpy as np
import pytest
import twins
from helpers import settings
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy import stats

from transceiver.emulator.air import Air
from transceiver.emulator.clocks import StreamCounter
from transceiver.emulator.noise import WhiteNoise
from transceiver.emulator.phase_walk import PhaseWalk
from transceiver.radio.tuning import tuning_of

PEER = {"bs": "ue", "ue": "bs"}
RATE, LEVEL, SCALE = 3.84e6, 10 ** (-12 / 20), 0.1 / 10 ** (-12 / 20)


def air(**values):
    chosen = settings(**{"channel__snr": 200, "channel__profile": "awgn", "channel__redraw": 0, **values})
    return Air(chosen, tuning_of(chosen))


def tone(frequency, count=8192):
    return (LEVEL * np.exp(2j * np.pi * frequency * np.arange(count))).astype(np.complex64)


def through(medium, samples, sender="bs", start=1000):
    """What the peer receives while the burst lasts, less its edges, scaled back to the sender's level."""
    medium.send(sender, start, samples)
    return medium.receive(PEER[sender], start, len(samples))[200:-200] / SCALE


def frequency_of(samples):
    return np.polyfit(np.arange(len(samples)), np.unwrap(np.angle(samples.astype(complex))), 1)[0] / (2 * np.pi)


def level_db(samples, frequency):
    window = np.blackman(len(samples))
    return 20 * np.log10(
        abs(np.average(samples * np.exp(-2j * np.pi * frequency * np.arange(len(samples))), weights=window))
    )


@pytest.mark.parametrize("sender", ["bs", "ue"])
def test_tones_meet_the_delays_and_dopplers_of_the_closed_form(sender):
    medium, start = air(channel__profile="paper", channel__fractional=True), 123_456
    rays, counts = medium._channels["ue"].at(0)[0].at_antenna(0), start + np.arange(200, 7992)[:, None]
    frequencies = (0.06, 0.2, 0.39)
    heard = through(medium, sum(tone(f) for f in frequencies), sender, start)
    expected = sum(
        LEVEL
        * np.exp(2j * np.pi * (f * (counts - start - RATE * rays._delays.T) + rays._dopplers * counts / RATE))
        @ rays._amplitudes
        for f in frequencies
    )
    assert np.linalg.norm(heard - expected) < 1e-3 * np.linalg.norm(expected)


def test_a_carrier_offset_leaves_the_channel_reciprocal():
    """The UE, 100 kHz high, hears the BS's tone 100 kHz low and answers on it. Each tone meets the same gain."""
    values = {"channel__profile": "paper", "channel__speed": 0, "channel__frequency_offset": 100e3}
    for frequency in (0.1, 0.2, 0.3):
        down, up = through(air(**values), tone(frequency)), through(air(**values), tone(frequency - 100e3 / RATE), "ue")
        assert frequency_of(down) == pytest.approx(frequency - 100e3 / RATE, abs=1e-7)
        assert abs(up).mean() == pytest.approx(abs(down).mean(), rel=2e-3)


@given(st.lists(st.integers(1, 5999), min_size=1, max_size=4, unique=True), st.sampled_from(["ideal", "usrp"]))
def test_reading_in_pieces_equals_reading_the_whole(cuts, frontend):
    medium, edges = air(channel__profile="eva", channel__frontend=frontend, channel__snr=10), [0, *sorted(cuts), 6000]
    medium.send("bs", 700, tone(0.2, 4000))
    pieces = [medium.receive("ue", start, end - start) for start, end in pairwise(edges)]
    assert abs(np.concatenate(pieces) - medium.receive("ue", 0, 6000)).max() < 1.5 / 2048


@pytest.mark.parametrize("listens_between", [False, True])
@pytest.mark.parametrize("edges", [(0, 1500, 4000), (0, 1, 2000, 4000, 4000)])
def test_the_parts_of_a_burst_give_the_air_of_the_whole(edges, listens_between):
    values = {"channel__profile": "eva", "channel__frontend": "usrp", "frontend__slips": "bs.tx@1.03:50"}
    whole, in_parts = (air(**values, frontend__bits=0, channel__redraw=1) for _ in range(2))
    # It runs over the edges of a frame and of a page.
    burst, at = tone(0.2, 4000), whole.tuning.frame_samples - 1000
    whole.send("bs", at, burst)
    for index, (start, end) in enumerate(pairwise(edges), 2):
        in_parts.send("bs", at + start, part := burst[start:end].copy(), more=index < len(edges))
        part[:] = 0
        if listens_between:
            assert (
                abs(in_parts.receive("ue", at - 200, 100 + end) - whole.receive("ue", at - 200, 100 + end)).max() < 1e-6
            )
    for name in PEER:
        assert abs(in_parts.receive(name, at - 200, 6000) - whole.receive(name, at - 200, 6000)).max() < 1e-6


def test_short_bursts_anywhere_in_a_page_meet_the_filters_of_numpy(rng):
    medium = air(frontend__filter_corner=0.5, frontend__filter_ripple=1, frontend__leakage=0)
    sent = np.zeros(70_000, np.complex64)
    for start, count in ((80, 1), (500, 37), (32_700, 50), (32_760, 31), (32_800, 900), (65_400, 120)):
        sent[start : start + count] = LEVEL * twins.complex_normal(rng, count)
        medium.send("bs", start, sent[start : start + count])
    at_antenna = np.convolve(sent, medium.radios["bs"].antennas[0].filters[0], "same")
    heard = np.convolve(at_antenna, medium.radios["ue"].antennas[0].filters[1], "same")
    for name, expected in (("bs", at_antenna), ("ue", heard)):
        assert abs(medium.receive(name, 0, len(sent)) / SCALE - expected).max() < 1e-5


def test_a_burst_that_is_left_open_is_sent_as_far_as_it_goes():
    closed, left_open = air(channel__frontend="usrp"), air(channel__frontend="usrp")
    for medium in (closed, left_open):
        for start in (700, 3000):
            medium.send("bs", start, tone(0.2, 1000), more=medium is left_open)
            medium.radios["bs"].tx_gain -= 6
    np.testing.assert_array_equal(left_open.receive("ue", 0, 6000), closed.receive("ue", 0, 6000))


def test_noise_is_white_gaussian_at_the_set_snr_and_differs_between_radios_and_seeds():
    medium = air(channel__snr=10, channel__uplink_snr=-3)
    for role, snr_db in (("ue", 10), ("bs", -3)):
        medium.send(PEER[role], 0, tone(0.2, 100_000))
        signal, noise = (np.mean(abs(medium.receive(role, start, 100_000)) ** 2) for start in (0, 200_000))
        assert 10 * np.log10(4 * (signal / noise - 1)) == pytest.approx(snr_db, abs=0.3)
    streams = np.array([WhiteNoise(seed, label).take(-5000, 200_000) for seed, label in ((1, "a"), (1, "b"), (2, "a"))])
    assert abs(np.corrcoef(streams) - np.eye(3)).max() < 0.01
    assert np.mean(streams.real**4) == pytest.approx(3, abs=0.05)
    assert abs(np.fft.ifft(abs(np.fft.fft(streams[0])) ** 2)[1:]).max() < 0.01 * 400_000


def test_the_channel_is_redrawn_between_frames_and_runs_on_within_one():
    def gains(redraw):
        medium = air(channel__profile="paper", channel__speed=0, channel__redraw=redraw)
        starts = [frame * medium.tuning.frame_samples + offset for frame in range(3) for offset in (1000, 30_000)]
        return np.round([through(medium, tone(0.25, 1024), start=start)[0] for start in starts], 4).tolist()

    assert [[values.index(v) for v in values] for values in map(gains, (0, 1, 2))] == [
        [0] * 6,
        [0, 0, 2, 2, 4, 4],
        [0, 0, 0, 0, 4, 4],
    ]


def test_one_crystal_drives_the_carrier_and_the_sample_clock():
    medium = air(frontend__bs_ppm=20, frontend__ue_ppm=-5)
    offset = 25e-6 * (medium.tuning.oscillator / RATE + 0.2)
    assert frequency_of(through(medium, tone(0.2))) == pytest.approx(0.2 + offset, abs=2e-7)
    medium.send("bs", 4_000_000, (LEVEL * np.hanning(41)).astype(np.complex64))
    assert abs(medium.receive("ue", 3_999_000, 2000)).argmax() == 1000 + 20 - 100


def test_crystals_lie_within_their_tolerance_and_drift():
    for frontend, tolerance in (("usrp", 2), ("pluto", 25)):
        crystals = [air(channel__frontend=frontend, run__seed=seed).radios["ue"].crystal for seed in range(20)]
        assert 0.7 * tolerance < max(abs(crystal.ppm) for crystal in crystals) <= tolerance
    rates = np.diff([crystals[0].gained(RATE * second) for second in range(301)]) / RATE * 1e6
    assert np.ptp(rates) == pytest.approx(0.4, rel=0.01)


def test_each_mixer_fault_has_its_set_size():
    heard = through(air(frontend__iq_image=-30, frontend__dc_offset=-40), tone(0.2))
    # Each is made twice, at a phase of its own: by the transmitter, and by the receiver.
    assert -60 < level_db(heard, -0.2) - level_db(heard, 0.2) < -23.9
    quiet = air(frontend__dc_offset=-40).receive("ue", 0, 1000)
    assert level_db(quiet, 0) == pytest.approx(-40, abs=0.01)
    (radio := air(frontend__iq_image=-30).radios["bs"]).transmit(tone(0.2)[None], 0, len(tone(0.2)), 0)
    alone = [1, 1j] @ radio.bursts[0, :, 200:-200]
    assert level_db(alone, -0.2) - level_db(alone, 0.2) == pytest.approx(-30, abs=0.01)
    jitter = np.angle(through(air(frontend__phase_noise=2), tone(0.25, 100_000)) / tone(0.25, 100_000)[200:-200])
    assert np.degrees(jitter.std()) == pytest.approx(2 * np.sqrt(2), rel=0.15)


def test_the_phase_walk_turns_the_two_directions_opposite_ways_at_its_set_rate():
    def phases(sender):
        medium, sent = air(frontend__phase_walk=2), tone(0.25, 3840 * 400)
        return np.unwrap(np.angle(through(medium, sent, sender) / sent[200:-200]))

    down = phases("bs")
    assert abs(down + phases("ue")).max() < 1e-3
    for lag_ms in (0.25, 1):
        change = np.degrees(np.diff(down[:: round(3840 * lag_ms)]))
        assert change.std() == pytest.approx(2 * np.sqrt(2 * lag_ms), rel=0.1)
    # It runs on while nothing is sent.
    later = through(air(frontend__phase_walk=2), tone(0.25), start=1_001_000) / tone(0.25)[200:-200]
    assert abs(later - np.exp(1j * down[1_000_000:][: len(later)])).max() < 1e-3


def test_the_phase_walk_is_a_wiener_process_at_every_scale_and_in_any_order():
    def radians(walk, start_s, count=1):
        walk.add(float(start_s), 1e-4, 1.0, phases := np.zeros(count))
        return phases

    times = np.array([-7200, -1, 0, 1e-3, 0.0635, 0.0645, 1, 262, 263, 36_000])
    walks = np.degrees([[radians(PhaseWalk(3, seed, "a"), t)[0] for t in times] for seed in range(300)])
    steps = np.diff(walks) / (3 * np.sqrt(1000 * np.diff(times)))
    assert abs(np.cov(steps.T) - np.eye(9)).max() < 0.25
    assert stats.kstest(steps.ravel(), "norm").pvalue > 0.01
    walk, times = PhaseWalk(3, 1, "a"), 262 + 1e-4 * np.arange(3000)
    assert [radians(walk, t)[0] for t in times[::-1]] == pytest.approx(radians(walk, 262, 3000)[::-1], abs=1e-9)


@pytest.mark.parametrize("text", ["0.7", "0.7deg/sqrt(ms)", "0.7 °/√ms", "0.7 degrees / sqrt ms"])
def test_the_phase_walk_can_be_typed_with_its_unit(text):
    assert air(channel__frontend="usrp", frontend__phase_walk=text).faults.phase_walk == 0.7


def test_a_read_hears_the_very_edges_of_bursts_that_were_sent_in_any_order():
    medium = air(channel__profile="etu", channel__frontend="usrp", frontend__bits=0, frontend__phase_noise=0)
    for role, start in (("bs", 2000), ("ue", 1400), ("bs", 300), ("ue", 800)):
        medium.send(role, start, tone(0.2, 240))
    singly = np.concatenate([medium.receive("ue", start, 1) for start in range(2500)])
    assert abs(singly - medium.receive("ue", 0, 2500)).max() < 1e-5


def test_samples_have_12_bits_and_clip():
    medium = air(frontend__bits=12)
    steps = 2048 * SCALE * through(medium, tone(0.123)).view(np.float32)
    assert abs(steps - np.rint(steps)).max() < 1e-3
    medium.tune("ue", replace(medium.tuning, rx_gain=30))
    loud = medium.receive("ue", 2000, 1000).view(np.float32)
    assert (loud.min(), loud.max()) == (-1, 2047 / 2048)


def test_a_radio_hears_its_own_transmitter():
    medium = air(frontend__leakage=6)
    medium.send("bs", 0, tone(0.2))
    assert level_db(medium.receive("bs", 200, 4000), 0.2) - level_db(
        medium.receive("ue", 200, 4000), 0.2
    ) == pytest.approx(6, abs=0.01)


def test_the_filters_are_butterworth_and_differ_between_the_directions():
    def gains_db(sender, **values):
        return np.array([level_db(through(air(**values), tone(f), sender), f) for f in (0.1, 0.225, 0.35)])

    f = np.array([0.1, 0.225, 0.35])
    expected = -10 * np.log10(
        (1 + (f / 0.35) ** 6) * (1 + (f / 0.4) ** 6) * (1 + (f / 0.625) ** 2) * (1 + (f / 1.25) ** 2)
    )
    assert np.ptp(gains_db("bs", frontend__filter_corner=0.35) - expected) < 0.05
    rippled, matched = (
        {"frontend__filter_ripple": 1},
        {"frontend__filter_ripple": 1, "frontend__filter_mismatch": False},
    )
    assert np.ptp(gains_db("bs", **rippled) - gains_db("ue", **rippled)) > 1
    assert np.ptp(gains_db("bs", **matched) - gains_db("ue", **matched)) < 0.01


@pytest.mark.parametrize("stream", ["bs.tx", "ue.rx"])
def test_a_slip_takes_samples_out_of_a_stream(stream, rng):
    medium = air(frontend__slips=f"{stream}@0.125:137")
    sent = np.convolve(twins.complex_normal(rng, 9000), np.hanning(12) / 20, "same").astype(np.complex64)
    medium.send("bs", 0, sent)
    heard, at = medium.receive("ue", 0, 8800) / SCALE, medium.tuning.frame_samples // 8
    expected = np.r_[sent[:at], sent[at + 137 :]]
    assert abs(heard - expected[:8800])[np.r_[20 : at - 20, at + 20 : 8800]].max() < 1e-3


@given(st.integers(-(10**6), 10**6), st.integers(0, 50))
def test_a_counter_and_its_clock_agree_through_random_losses(offset, seed):
    counter = StreamCounter(offset, [], 20_000, False, np.random.default_rng(seed))
    pieces = counter.pieces(offset, 300_000)
    assert len(pieces) > 3
    assert sum(length for _, _, length in pieces) == 300_000
    for index, clock, length in pieces:
        assert counter.clock(offset + index + length - 1) == clock + length - 1
        assert counter.count(clock + length // 2) == offset + index + length // 2
