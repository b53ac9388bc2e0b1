import numpy as np
import pytest
from scipy import stats
from scipy.special import j0

from transceiver.emulator.channel.draws import draw
from transceiver.emulator.channel.profiles import load_profile
from transceiver.settings.schema import ChannelSettings

LIGHT = 299_792_458


def profile(name, speed=100.0, **more):
    return load_profile(ChannelSettings(profile=name, speed=speed, **more), 4e9, 1 / 960e3)


def doppler_hz(gains, step_s):
    return np.angle(gains[..., 1:] * gains[..., :-1].conj()) / (2 * np.pi * step_s)


# RMS delay spreads in ns: those of TS 36.104's tables, and the 100 ns that the TDL profiles are scaled to.
@pytest.mark.parametrize(
    ("name", "spread_ns"),
    [("epa", 43.1), ("EVA", 356.7), ("etu", 990.9), ("tdl-a", 100), ("TDL_C", 100), ("tdl-d", 99.4)],
)
def test_delay_spreads_match_the_tables(name, spread_ns, rng):
    samples = [draw(profile(name, delay_spread=100e-9), 100, rng).sample(0, 1e-3, 300) for _ in range(30)]
    delays, powers = samples[0][0][:, 0], np.mean([abs(gains) ** 2 for _, gains in samples], axis=(0, 2))
    assert powers.sum() == pytest.approx(1, abs=0.03)
    assert 1e9 * np.sqrt(np.cov(delays, aweights=powers, ddof=0)) == pytest.approx(spread_ns, rel=0.02)


def test_a_jakes_tap_is_rayleigh_with_the_autocorrelation_j0(rng):
    epa = profile("epa")
    gains = np.array([draw(epa, 100, rng).sample(0, 1e-4, 400)[1][:2] for _ in range(300)])
    first = gains[:, 0] / np.sqrt(np.mean(abs(gains[:, 0]) ** 2))
    measured = [np.mean(first[:, lag : lag + 350] * first[:, :350].conj()) for lag in range(50)]
    assert abs(measured - j0(2 * np.pi * 100 * 4e9 / LIGHT * 1e-4 * np.arange(50))).max() < 0.03
    assert stats.kstest(abs(first[:, ::100].ravel()) ** 2, "expon").pvalue > 0.01
    assert abs(np.mean(first * gains[:, 1].conj())) < 0.02


def test_the_line_of_sight_of_tdl_d_does_not_fade(rng):
    gains = draw(profile("tdl-d"), 100, rng).sample(0, 1e-5, 200)[1][0]
    assert np.ptp(abs(gains)) < 1e-9
    assert doppler_hz(gains, 1e-5) == pytest.approx(0.7 * 100 * 4e9 / LIGHT)


def test_the_papers_channel_has_three_rayleigh_rays_of_uniform_doppler(rng):
    samples = [draw(profile("paper", 625 / 3.6), 0, rng).sample(0, 1e-5, 2) for _ in range(1000)]
    gains = np.array([gains for _, gains in samples])
    assert samples[0][0][:, 0] * 960e3 == pytest.approx([0, 1, 2])
    assert stats.kstest(3 * abs(gains[..., 0].ravel()) ** 2, "expon").pvalue > 0.01
    assert stats.kstest(doppler_hz(gains, 1e-5).ravel() / 15e3, "uniform", (-0.1544, 0.3088)).pvalue > 0.01


@pytest.mark.parametrize(("name", "spacing", "offset"), [("hst", 1000, 50), ("hst-tunnel", 300, 2)])
def test_the_trains_doppler_follows_the_standard(name, spacing, offset, rng):
    train, step = draw(profile(name), 100, rng), 1e-4
    gains = train.sample(-train._start / 100, step, round(2.5 * spacing / 100 / step))[1][0]
    place = 100 * step * (np.arange(len(gains) - 1) + 0.5) % (2 * spacing)
    along = np.where(place <= spacing, spacing / 2 - place, place - 1.5 * spacing)
    assert abs(gains) == pytest.approx(1)
    assert abs(doppler_hz(gains, step) - 100 * 4e9 / LIGHT * along / np.hypot(along, offset)).max() < 0.1


def test_midway_between_two_masts_opposite_dopplers_arrive_together(rng):
    train = draw(profile("hst-sfn"), 100, rng)
    delays, gains = train.sample((500 - train._start) / 100, 1e-5, 2)
    distances, along = np.hypot([500, 500, 1500, 1500], 50), np.array([-500, 500, 1500, -1500])
    assert delays[:, 0] - delays[0, 0] == pytest.approx((distances - distances[0]) / LIGHT, abs=1e-12)
    assert abs(gains[:, 0]) ** 2 == pytest.approx(distances**-2.0 / (distances**-2.0).sum())
    assert doppler_hz(gains, 1e-5)[:, 0] == pytest.approx(100 * 4e9 / LIGHT * along / distances, rel=1e-4)
