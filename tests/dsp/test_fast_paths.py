"""Paths with a Doppler of a subcarrier and more."""

import numpy as np
import pytest
import twins
from helpers import settings

import transceiver as tr
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.dsp.pursuit import pursue
from transceiver.dsp.sync.beacon import Beacon
from transceiver.dsp.sync.uplink import UplinkSync
from transceiver.dsp.tracking.tracker import Tracker
from transceiver.link.payload import SeededBits
from transceiver.phy.bursts import uplink_samples
from transceiver.phy.plugins import PluginEstimator
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import InputError

CONFIG = phy_config(settings(link__max_doppler="30kHz"))
WAVEFORM, REACH, STARTS = CONFIG.waveform, CONFIG.doppler_reach, 80 * CONFIG.uplink.known_rows
GAINS, DELAYS, NOISE = np.array([0.7, 0.55j, -0.45]), np.array([7, 8, 9]), 0.01
# On the nulls of the mean over a symbol; aliases of each other at the pilots' rate; doubled by the UE.
DOPPLERS = [(1.0, -2.0, 2.0), (-1.5, 0.1, 1.7), (3.9, 0.3, 2.2)]


@pytest.fixture(scope="module")
def estimator():
    return tr.SblEstimator(WAVEFORM, CONFIG.pilot, 16, REACH, doppler_step=0.4, tolerance=0.05, max_iterations=20)


def taps_at(samples, dopplers, delays=DELAYS):
    pulses = twins.raised_cosine(np.arange(17) - delays[:, None])
    return np.exp(2j * np.pi * np.outer(samples, dopplers) / 64) @ (GAINS[:, None] * pulses)


def pilots_through(dopplers, starts, rng, delays=DELAYS):
    """The demodulated pilots, by convolution sample by sample."""
    copies = CONFIG.pilot_samples[16 + np.arange(64)[:, None] - np.arange(17)]
    bodies = np.array([(taps_at(start + np.arange(64), dopplers, delays) * copies).sum(axis=1) for start in starts])
    bodies += twins.complex_normal(rng, *bodies.shape) * NOISE**0.5
    return WAVEFORM.demodulate(np.pad(bodies, ((0, 0), (16, 0))))


def on_air(samples, position, dopplers, rng):
    stream = twins.complex_normal(rng, 24_000) * np.sqrt(4 * NOISE)
    for gain, delay, doppler in zip(GAINS, DELAYS - 7, dopplers, strict=True):
        first, burst = Shaper(4).shape(samples, position + 4 * delay, doppler / 256)
        stream[first : first + len(burst)] += gain * burst
    return stream.astype(np.complex64)


def test_c1_follows_the_doppler_unless_it_is_given():
    chosen = [settings(link__max_doppler=hz).waveform.c1 for hz in (None, 0, "15kHz", "16kHz", "30kHz")]
    assert chosen == [3 / 128, 3 / 128, 3 / 128, 5 / 128, 5 / 128]
    assert settings(link__max_doppler="30kHz", waveform__c1=3 / 128).waveform.c1 == 3 / 128
    assert settings().waveform.pilot_root == 47
    with pytest.raises(InputError, match="at most 2 subcarrier spacings"):
        settings(link__max_doppler="31kHz")
    with pytest.raises(InputError, match=r"Lower link\.taps or link\.max_doppler"):
        settings(link__max_doppler="30kHz", waveform__kind="ofdm")


def test_the_pursuit_equals_least_squares_on_the_atoms_taken_so_far(rng):
    atoms = np.exp(2j * np.pi * rng.uniform(size=(200, 64)))
    received = twins.complex_normal(rng, 8, 4) @ atoms[[3, 50, 51, 199]] + 0.1 * twins.complex_normal(rng, 8, 64)
    support, taken, residual = pursue(atoms.conj(), received, 20), [], received
    for _ in range(4):
        taken.append((abs(residual @ atoms.conj().T) ** 2).sum(axis=0).argmax())
        residual = received - received @ np.linalg.pinv(atoms[taken]) @ atoms[taken]
    assert sorted(taken) == [3, 50, 51, 199]
    assert support.atoms.tolist() == taken
    assert support.residual_var == pytest.approx((abs(residual) ** 2).sum() / (8 * 60))
    assert support.energies.sum(axis=0) == pytest.approx((abs(received) ** 2 - abs(residual) ** 2).sum(axis=1))


@pytest.mark.parametrize("dopplers", DOPPLERS)
def test_two_pilots_give_the_coarse_dopplers_the_taps_means_and_the_noise(dopplers, estimator, rng):
    snapshots = estimator.snapshots(pilots_through(dopplers, [0, 160], rng))
    paths = snapshots.fast.paths
    for delay, doppler in zip(DELAYS, dopplers, strict=True):
        assert paths.doppler[(abs(paths.gain) * (paths.delay == delay)).argmax()] == pytest.approx(doppler, abs=0.3)
    means = np.array([taps_at(start + np.arange(64), dopplers).mean(axis=0) for start in (0, 160)])
    assert (abs(snapshots.taps - means[:, snapshots.first :][:, : snapshots.taps.shape[1]]) ** 2).sum() < 2 * NOISE
    assert snapshots.noise_var == pytest.approx(NOISE, rel=0.4)


def test_a_slow_channel_needs_only_the_taps_means(estimator, rng):
    assert estimator.snapshots(pilots_through((0.02, -0.05, 0), STARTS, rng)).fast is None


def prediction_error(snapshots, dopplers, delays=DELAYS):
    """The true and the expected error over the noise, 4 to 8 ms after the uplink, less a common phase."""
    prediction, times = (
        Tracker(64, STARTS, (7680, 11520), REACH, 17).predict([snapshots])[0],
        np.linspace(7680, 11520, 5),
    )
    truth, guess, channel = taps_at(times, dopplers, delays), np.zeros((5, 17), complex), prediction.channel
    guess[:, channel.first : channel.last + 1] = channel.at(times / 64)
    guess *= np.exp(1j * np.angle((truth * guess.conj()).sum(axis=1, keepdims=True)))
    return (abs(truth - guess) ** 2).sum() / 5 / NOISE, prediction.error / NOISE


@pytest.mark.parametrize("fractions", [(0, 0, 0), (-0.4, 0.2, 0.5)])
@pytest.mark.parametrize("dopplers", DOPPLERS)
def test_fast_rays_are_predicted_below_the_noise(dopplers, fractions, estimator, rng):
    delays = DELAYS + np.array(fractions)
    snapshots = estimator.snapshots(pilots_through(dopplers, STARTS, rng, delays))
    actual, expected = prediction_error(snapshots, dopplers, delays)
    assert actual < 0.1
    assert actual / 3 < expected < 1


def test_a_plug_in_estimator_serves_for_fast_rays_too(tmp_path, rng):
    (path := tmp_path / "mine.py").write_text("import transceiver as tr\nclass Mine(tr.OmpEstimator): pass\n")
    plug_in = PluginEstimator(f"{path}:Mine", WAVEFORM, CONFIG.pilot, 16, REACH)
    assert max(prediction_error(plug_in.snapshots(pilots_through(DOPPLERS[0], STARTS, rng)), DOPPLERS[0])) < 0.4


@pytest.mark.parametrize("dopplers", DOPPLERS)
def test_the_beacon_is_found_among_its_paths(dopplers, rng):
    beacon = Beacon(64, 19, REACH)
    stream = on_air(beacon.samples(7), 3000, dopplers, rng)
    found = beacon.measure(Baseband(stream, 0, 4, 0), 3010, 7)
    assert 2999 < found.position < 3009
    assert 256 * found.frequency_error == pytest.approx(abs(GAINS) ** 2 @ dopplers, abs=0.8)
    index, frequency = beacon.scan(stream, 4, 0, 0)
    assert (index, 256 * frequency) == (pytest.approx(3000, abs=2), pytest.approx(dopplers[0], abs=0.3))


@pytest.mark.parametrize("dopplers", DOPPLERS)
def test_the_uplink_is_found_and_its_paths_are_centred(dopplers, rng):
    sync = UplinkSync(WAVEFORM, CONFIG.pilot, CONFIG.uplink.known_rows, 48, 17, REACH)
    baseband = Baseband(
        on_air(uplink_samples(CONFIG, SeededBits(1).bits(0, CONFIG.uplink))[0], 3000, dopplers, rng), 0, 4, 0
    )
    burst = sync.measure(baseband, sync.scan(baseband), NOISE)
    assert burst.whole
    assert burst.position == pytest.approx(3000, abs=0.2)
    assert 6 <= burst.strongest <= 8
    three_symbols_late = sync.measure(baseband, 3960, NOISE)
    assert three_symbols_late is None or three_symbols_late.silent_end
