import numpy as np
import pytest
import sdr
import twins
from helpers import settings
from hypothesis import given
from hypothesis import strategies as st

from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.pulse import raised_cosine, root_pulse
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.dsp.sync.beacon import Beacon
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.dsp.sync.uplink import UplinkSync
from transceiver.link.payload import SeededBits
from transceiver.phy.bursts import sync_symbols, uplink_samples
from transceiver.settings.phy_config import phy_config

CONFIG, BITS = phy_config(settings()), SeededBits(1)
SHAPER = Shaper(4)


def on_air(samples, position, frequency, rng, noise_var=0.0, length=20_000):
    """A stream with one burst in it."""
    first, burst = SHAPER.shape(samples, position, frequency)
    stream = twins.complex_normal(rng, length) * np.sqrt(4 * noise_var)
    stream[first : first + len(burst)] += burst * np.exp(2j * np.pi * rng.uniform())
    return stream.astype(np.complex64)


def test_the_pulses_match_the_sdr_library():
    first, burst = SHAPER.shape(np.ones(1), 0.0, 0.0)
    assert abs(burst[-24 - first : 25 - first] - 2 * sdr.root_raised_cosine(0.35, 12, 4)).max() < 2e-3
    both = sdr.raised_cosine(0.35, 12, 4)
    assert np.allclose([raised_cosine(t / 4) for t in range(-24, 25)], both / both.max())


@given(st.integers(2, 9), st.floats(0, 1), st.floats(-0.2, 0.2), st.floats(-1e-4, 1e-4))
def test_the_receive_filter_undoes_the_transmit_filter(oversampling, fraction, frequency, error):
    samples, frequency = twins.complex_normal(np.random.default_rng(1), 600), frequency * (oversampling > 2)
    first, burst = Shaper(oversampling).shape(samples, 1000 + fraction, frequency, 1 + error)
    heard = Baseband(np.pad(burst, 100), first - 100, oversampling, frequency, 1 + error).rows(
        1000 + fraction, [0], 600
    )[0]
    gain = np.vdot(samples, heard) / np.vdot(samples, samples)
    assert abs(gain) == pytest.approx(1, abs=2e-3)
    assert np.mean(abs(heard - gain * samples) ** 2) < 10**-4.3


@pytest.mark.parametrize(("oversampling", "stretch"), [(4, 1.0), (2, 1.00001), (3, 0.9999), (9, 1.3)])
def test_the_receive_filter_equals_the_sum_over_its_pulse_and_is_zero_past_the_ends(oversampling, stretch, rng):
    samples, index = twins.complex_normal(rng, 2, 1001).astype(np.complex64), 77 + np.arange(1001)
    rows = Baseband(samples, 77, oversampling, 0.21, stretch, 0.3).rows(60.3, [0, 2.5], 541)
    positions = 60.3 + np.add.outer([0, 2.5], np.arange(541)) * oversampling * stretch
    pulses = root_pulse(PULSE_REACH)((positions[..., None] - index) / oversampling).real / oversampling
    expected = np.einsum("rik,ak->ari", pulses, samples * np.exp(-2j * np.pi * (0.21 * index + 0.3)))
    inside = (positions + 1 - PULSE_REACH * oversampling >= 77) & (positions + PULSE_REACH * oversampling < 1078)
    assert np.allclose(rows, expected * inside, atol=2e-3)


def test_filtering_in_pieces_equals_filtering_the_whole(rng):
    baseband = Baseband(twins.complex_normal(rng, 5000).astype(np.complex64), 77, 4, 0.2, 1.00005)
    assert np.allclose(
        baseband.rows(300.3, [0, 250, 500, 750], 250).ravel(), baseband.rows(300.3, [0], 1000)[0], atol=2e-3
    )


@given(st.floats(3000, 15_000), st.floats(-0.06, 0.06), st.integers(0, 10**6))
def test_the_beacon_gives_time_frequency_and_frame_at_0_db(position, offset, frame):
    beacon, rng = Beacon(64, 12), np.random.default_rng(frame)
    stream = on_air(beacon.samples(frame), position, 0.225 + offset, rng, noise_var=1)
    index, frequency = beacon.scan(stream, 4, 0.225, 0.0625)
    baseband = Baseband(stream, 0, 4, frequency)
    fix = beacon.measure(baseband, index, frame, after_scan=True)
    assert beacon.read_tag(baseband, index) == frame % 256
    assert fix.position == pytest.approx(position, abs=1.2)
    assert 3.84e6 * (frequency + fix.frequency_error) == pytest.approx(3.84e6 * (0.225 + offset), abs=700)
    assert beacon.measure(Baseband(on_air(beacon.samples(frame), 500, 0, rng, 0.01), 0, 4, 0), 500, frame + 1) is None


@given(st.floats(-30, 30), st.floats(-0.32, 0.32))
def test_the_ue_finds_timing_phase_and_twice_the_highest_doppler(late, offset):
    rng, sync = np.random.default_rng(5), sync_symbols(CONFIG, 3)
    rows = np.empty((48, 64), complex)
    rows[CONFIG.downlink.known_rows], rows[CONFIG.downlink.data_rows] = (
        sync[0],
        (data := CONFIG.constellation.modulate(BITS.bits(3, CONFIG.downlink))),
    )
    stream = on_air(CONFIG.waveform.modulate(rows).ravel(), 2000 + late, offset / 256, rng, 0.01)
    receiver = DownlinkSync(
        CONFIG.waveform, CONFIG.downlink.known_rows, CONFIG.downlink.data_rows, 12, CONFIG.doppler_reach
    )
    (lock,), values = receiver.receive(baseband := Baseband(stream, 0, 4, 0), 2000, sync)
    assert lock.found
    assert lock.position == pytest.approx(2000 + late, abs=0.04)
    assert 0.96e6 * lock.frequency == pytest.approx(15e3 * offset, abs=2)
    assert np.mean(abs(values - data) ** 2) == pytest.approx(0.01, rel=0.1)
    assert not receiver.receive(baseband, 2000, sync_symbols(CONFIG, 4))[0][0].found


@given(st.floats(500, 4000))
def test_the_bs_finds_the_uplink_and_samples_whole_delays_on_time(position):
    rng, sent = np.random.default_rng(6), np.pad(uplink_samples(CONFIG, BITS.bits(0, CONFIG.uplink))[0], (0, 2))
    baseband = Baseband(on_air(0.5 * sent + 0.8j * np.roll(sent, 2), position, 0.225, rng, 0.03), 0, 4, 0.225)
    sync = UplinkSync(CONFIG.waveform, CONFIG.pilot, CONFIG.uplink.known_rows, 48, 17)
    uplink = sync.measure(baseband, sync.scan(baseband), 0.03)
    assert uplink.whole
    assert uplink.position == pytest.approx(position + 8, abs=0.1)
    assert 5 <= uplink.strongest <= 12
    three_symbols_late = sync.measure(baseband, position + 960, 0.03)
    assert three_symbols_late is None or not three_symbols_late.whole


@pytest.mark.parametrize("kind", ["noise", "tone", "silence"])
@pytest.mark.parametrize(("values", "beacon_reach"), [({}, 12), ({"link__max_doppler": "30kHz"}, 19)])
def test_nothing_locks_on_what_is_not_a_burst(values, beacon_reach, kind, rng):
    config = phy_config(settings(**values))
    waveform, reach = config.waveform, config.doppler_reach
    beacon = Beacon(64, beacon_reach, reach)
    uplink = UplinkSync(waveform, config.pilot, config.uplink.known_rows, 48, 17, reach)
    downlink = DownlinkSync(waveform, config.downlink.known_rows, config.downlink.data_rows, 12, reach)
    for frame in range(40):
        stream = twins.complex_normal(rng, 18_000) * (kind != "silence")
        stream += 10 * (kind == "tone") * np.exp(1j * rng.uniform(-0.7, 0.7) * np.arange(18_000))
        baseband = Baseband(stream.astype(np.complex64), 0, 4, 0)
        assert beacon.measure(baseband, 1000, frame) is None
        assert uplink.measure(baseband, 1000, baseband.mean_power(0, 20, 192)) is None
        assert not downlink.receive(baseband, 1000, sync_symbols(config, frame))[0][0].found
