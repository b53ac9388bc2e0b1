"""The BS and UE through the emulator's air, in one process. The commands' tests cover sockets and processes."""

import numpy as np
import pytest
import twins
from helpers import bursts_of, inline, settings
from scipy.special import erfc

from transceiver.link.payload import SeededBits
from transceiver.settings.phy_config import phy_config


def test_the_papers_frame_is_within_its_limits():
    config = phy_config(settings())
    uplink_symbols = len(config.uplink.known_rows) + len(config.uplink.data_rows)
    assert config.airtime_s <= 13e-3
    assert config.lead == 3840
    assert uplink_symbols <= min(48, 3 * len(config.uplink.data_rows))
    assert len(config.downlink.data_rows) >= 40
    assert np.diff(config.uplink.known_rows).max() <= 2


@pytest.mark.long
@pytest.mark.parametrize("hidden", [{}, {"channel__timing_offset": 1234.4, "channel__frequency_offset": 300}])
def test_at_625_km_h_and_15_db_the_link_is_near_perfect_knowledge(hidden):
    result = inline(channel__snr=15, run__frames=600, **hidden).run()
    assert result.frames.lost <= 1
    # Perfect knowledge gives 4.2e-3 down and 4.9e-3 up. Much less would mean that something is not counted.
    assert 3e-3 < result.downlink.ber < 6.5e-3
    assert 3.5e-3 < result.uplink.ber < 7e-3
    assert result.downlink.snr_db == pytest.approx(15, abs=0.5)


@pytest.mark.parametrize(
    ("modulation", "snr", "expected"), [("qpsk", 7.01, 0.5 * erfc(10**0.2)), ("bpsk", 4, 0.5 * erfc(10**0.2))]
)
def test_awgn_matches_the_closed_form(modulation, snr, expected):
    result = inline(
        channel__profile="awgn", link__precoder="none", link__modulation=modulation, channel__snr=snr, run__frames=200
    ).run()
    for direction in (result.downlink, result.uplink):
        assert direction.ber == pytest.approx(expected, rel=0.05)
        assert direction.snr_db == pytest.approx(snr, abs=0.2)
        assert direction.evm_db == pytest.approx(-snr, abs=1)
    assert result.downlink.ber_ci95[0] < result.downlink.ber < result.downlink.ber_ci95[1] < 1.1 * result.downlink.ber


@pytest.mark.long
def test_the_precoders_rank_as_theory_says_and_do_not_change_the_measured_snr():
    results = {
        name: inline(link__precoder=name, channel__snr=12, run__frames=100).run().downlink
        for name in ("rslp", "slp", "mmse", "zf", "none")
    }
    assert results["rslp"].ber < min(results["slp"].ber, results["mmse"].ber)
    assert max(results["slp"].ber, results["mmse"].ber) < results["zf"].ber
    assert results["none"].ber > 0.1
    assert np.ptp([result.snr_db for result in results.values()]) < 0.01


def test_holding_the_estimate_fails_at_speed_and_works_standing_still():
    moving, still = (
        inline(link__predict=False, channel__speed=speed, run__frames=60).run() for speed in ("625km/h", 0)
    )
    assert moving.downlink.ber > 0.15
    assert still.downlink.ber < 5e-3


@pytest.mark.long
def test_osqp_and_the_fast_solver_agree():
    fast, osqp = (
        inline(link__solver=solver, channel__snr=12, run__frames=30, frame__downlink_symbols=16).run()
        for solver in ("fast", "osqp")
    )
    assert fast.downlink.errors > 300
    assert osqp.downlink.errors == pytest.approx(fast.downlink.errors, rel=0.03)


@pytest.mark.long
@pytest.mark.parametrize(
    "values",
    [
        {"link__modulation": "bpsk", "channel__snr": 15},
        {"link__modulation": "8psk", "channel__snr": 25},
        {"link__modulation": "16psk", "channel__snr": 32},
        {"link__estimator": "sbl-gaussian"},
        {"waveform__subcarriers": 16},
        {"waveform__subcarriers": 63, "waveform__c1": 0.031},
        {"waveform__subcarriers": 256},
        {"waveform__subcarriers": 1024},
        {"waveform__prefix": 2},
        {"radio__oversampling": 2},
        {"radio__oversampling": 3},
        {"frame__pilots": 24},
        {"frame__pilots": 1, "frame__uplink_symbols": 8, "channel__speed": 0},
        {"frame__downlink_symbols": 1},
        {"channel__snr": 200},
        {"channel__snr": 20, "channel__uplink_snr": 35},
        {"channel__timing_offset": -987654.3, "channel__frequency_offset": "-150kHz"},
    ],
    ids=str,
)
def test_other_settings_carry_data_too(values):
    result = inline(run__frames=30, **values).run()
    assert result.diagnosis is None
    assert result.frames.lost == 0
    assert max(result.downlink.ber, result.uplink.ber) < 1e-2


class Spoilt:
    """An estimator whose taps are scaled and made noisier."""

    def __init__(self, estimator, scale, noise, rng):
        self.estimator, self.scale, self.noise, self.rng = estimator, scale, noise, rng

    def snapshots(self, received):
        true = self.estimator.snapshots(received)
        extra = self.noise * true.tap_noise
        taps = self.scale * true.taps + twins.complex_normal(self.rng, *true.taps.shape) * extra**0.5
        return true._replace(taps=taps, tap_noise=true.tap_noise + extra)


def spoilt(scale, noise, rng):
    link = inline(channel__snr=15, run__frames=100)
    receiver = link.bs.loop.policy.schemes[0].users[0].receiver
    receiver.estimator = Spoilt(receiver.estimator, scale, noise, rng)
    return link.run()


def test_an_estimator_that_returns_zeros_breaks_the_link(rng):
    result = spoilt(0, 0, rng)
    assert result.frames.fallback == result.frames.planned
    assert min(result.downlink.ber, result.uplink.ber) > 0.1
    assert result.diagnosis.stage == "uplink estimate"


@pytest.mark.long
def test_a_noisier_estimator_worsens_the_link(rng):
    clean, noisy, noisier = (spoilt(1, noise, rng).downlink.ber for noise in (0, 30, 300))
    assert 1.5 * clean < noisy < noisier / 2


def test_scoring_against_the_wrong_bits_gives_one_half():
    link = inline(run__frames=40)
    link.ue.payload = SeededBits(2)
    result = link.run()
    assert result.frames.lost == 0
    assert result.downlink.ber == pytest.approx(0.5, abs=0.005)
    assert result.uplink.ber == pytest.approx(0.5, abs=0.005)
    assert result.downlink.goodput_bps == 0


@pytest.mark.long
def test_lost_frames_are_counted_as_half_wrong():
    result = inline(channel__snr=-5, run__frames=150).run()
    frames, down = result.frames, result.downlink
    assert 0 < frames.lost == frames.planned - frames.delivered
    assert down.bits == 5120 * frames.delivered
    assert down.ber_all == pytest.approx((down.errors + 2560 * frames.lost) / (5120 * frames.planned))


def test_the_signal_avoids_dc_and_the_band_edge_and_clipping_is_counted():
    _, sent = bursts_of(link := inline(radio__backoff=5, run__frames=20))
    values = np.concatenate(sent).view(np.float32).reshape(-1, 2)
    hard = link.bs.sender.transmitter.summary()
    assert abs(values).max() < 1
    assert hard.clipped == (abs(values) >= 2047 / 2048).any(axis=1).sum() > 100

    _, sent = bursts_of(link := inline(run__frames=20))
    burst, soft = max(sent[-20:], key=len), link.bs.sender.transmitter.summary()
    spectrum, frequency = abs(np.fft.fft(burst)) ** 2, np.fft.fftfreq(len(burst))
    assert spectrum[(frequency < 0.04) | (frequency > 0.41)].sum() < 1e-5 * spectrum.sum()
    assert 10 * np.log10(np.mean(abs(burst) ** 2)) == pytest.approx(-12, abs=0.2)
    assert 8 < soft.papr_db < 12
    assert soft.out_of_band_db < -40 < hard.out_of_band_db
