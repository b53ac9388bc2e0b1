import numpy as np
import pytest
import twins
from scipy.optimize import brentq
from scipy.special import digamma

import transceiver as tr
from transceiver.dsp.estimation.dictionary import Dictionary
from transceiver.dsp.estimation.sbl import _half_shape
from transceiver.dsp.estimation.slot_sbl import SlotSbl

WAVEFORM, PILOT = tr.Waveform(), tr.zadoff_chu(64, 1)
GRID = [(lag, nu) for lag in range(3) for nu in np.linspace(-0.2, 0.2, 5)]
ATOMS = np.array([twins.channel_matrix(WAVEFORM, [1], [lag], [nu]) for lag, nu in GRID])


def dense_em(y, steps):
    """Algorithm 1 without the Laplace prior, with the plain EM update of the noise."""
    phi, alpha, beta = (ATOMS @ PILOT).T, np.full(len(GRID), 0.1), 0.1
    for _ in range(steps):
        sigma = np.linalg.inv(phi.conj().T @ phi / beta + np.diag(1 / alpha))
        mu = sigma @ phi.conj().T @ y / beta
        beta = (np.linalg.norm(y - phi @ mu) ** 2 + beta * (1 - sigma.diagonal().real / alpha).sum()) / len(y)
        alpha = abs(mu) ** 2 + sigma.diagonal().real
    return mu


# NMSE in dB at 0, 10, 20 and 30 dB from an independent dense model: one pilot, 100 channels, this grid.
@pytest.mark.parametrize(
    ("laplace", "reference"), [(True, [-9.1, -17.8, -27.4, -36.2]), (False, [-9.1, -17.6, -27.1, -35.7])]
)
def test_nmse_is_within_1_db_of_the_reference(laplace, reference, rng):
    estimator, errors = tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2, laplace=laplace), []
    for _ in range(400):
        matrix, noise = twins.channel_matrix(WAVEFORM, *twins.paper_paths(rng)), twins.complex_normal(rng, 64)
        gains = [estimator.estimate(matrix @ PILOT + noise * 10 ** (-snr / 20)).gain for snr in (0, 10, 20, 30)]
        errors.append((abs(np.tensordot(gains, ATOMS, 1) - matrix) ** 2).sum(axis=(1, 2)) / (abs(matrix) ** 2).sum())
    assert (10 * np.log10(np.mean(errors, axis=0)) < np.add(reference, 1)).all()


def test_it_converges_to_the_fixed_point_of_dense_em(rng):
    estimator = tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2, laplace=False, tolerance=0, max_iterations=3000)
    for _ in range(3):
        y = twins.channel_matrix(WAVEFORM, *twins.paper_paths(rng)) @ PILOT + 0.1 * twins.complex_normal(rng, 64)
        ours, theirs = (gains @ (ATOMS @ PILOT) for gains in (estimator.estimate(y).gain, dense_em(y, 3000)))
        assert np.linalg.norm(ours - theirs) < 2e-3 * np.linalg.norm(theirs)


@pytest.mark.parametrize("rate", [0.2, 1.5, 4.0, 60.0])
def test_the_shape_solves_its_equation(rate):
    root = brentq(lambda x: np.log(x) + 1 - digamma(x) + np.log(rate) - rate, 1e-4, 1e4)
    assert _half_shape(rate) == pytest.approx(root, rel=0.016)


@pytest.mark.parametrize("noise_var", [1.0, 1e-2, 1e-4])
def test_pilots_that_share_variances_give_the_noise_and_the_taps(noise_var, rng):
    pilot = tr.zadoff_chu(64, 47)
    gain, delay, doppler = np.array([1, 0.5j]), [6, 8], np.array([0.1, -0.05])
    starts = 160 * np.arange(24)
    clean = [twins.channel_matrix(WAVEFORM, gain, delay, doppler, start) @ pilot for start in starts]
    snapshots = tr.SblEstimator(WAVEFORM, pilot, 16, 0.2).snapshots(
        clean + twins.complex_normal(rng, 24, 64) * noise_var**0.5
    )
    means = gain * np.sinc(doppler) * np.exp(2j * np.pi * np.outer(starts + 31.5, doppler) / 64)
    assert snapshots.noise_var == pytest.approx(noise_var, rel=0.12)
    assert (abs(snapshots.taps[:, np.subtract(delay, snapshots.first)] - means) ** 2).mean() < 1.6 * noise_var / 64


def test_the_estimate_scales_with_the_signal_and_against_the_pilot(rng):
    y = twins.channel_matrix(WAVEFORM, *twins.paper_paths(rng)) @ PILOT + 0.1 * twins.complex_normal(rng, 64)
    plain = tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2).estimate(y).gain
    assert np.allclose(tr.SblEstimator(WAVEFORM, 3 * PILOT, 2, 0.2).estimate(1e-6 * y).gain * 3e6, plain)


def test_no_noise_and_no_signal_are_both_fine():
    estimator = tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2)
    matrix = twins.channel_matrix(WAVEFORM, [1, 0.5j], [0, 2], [0.1, -0.05])
    assert abs(WAVEFORM.channel_matrix(estimator.estimate(matrix @ PILOT)) - matrix).max() < 1e-3
    assert not estimator.estimate(np.zeros(64)).gain.any()


def test_a_pilot_that_is_a_tone_is_refused():
    with pytest.raises(ValueError, match="cannot tell delays apart"):
        tr.SblEstimator(tr.Waveform(64, c1=-1 / 128, c2=0), PILOT, 2, 0.2)


@pytest.mark.parametrize(
    ("y", "cause"), [(np.ones(63), "64 entries"), (np.full(64, np.nan), "NaN"), (np.ones((2, 64)), "one pilot")]
)
def test_a_bad_pilot_symbol_is_refused(y, cause):
    with pytest.raises(ValueError, match=cause):
        tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2).estimate(y)


def held_and_heard(rng, n=48):
    """An estimator that has learned from 16 slots of two fading taps, and the maker of more such slots."""
    waveform, pilot = tr.Waveform(n, prefix=8), tr.zadoff_chu(n)
    delayed = np.array([twins.channel_matrix(waveform, [1], [delay], [0]) @ pilot for delay in range(7)])

    def slot(amplitudes=(0, 1, 0, 0.5, 0, 0, 0), noise_var=0.01):
        taps = twins.complex_normal(rng, 7) * amplitudes
        received = taps @ delayed + np.sqrt(noise_var) * twins.complex_normal(rng, 2, n)
        return taps, waveform.modulate(received).astype(np.complex64)

    held = SlotSbl(waveform, Dictionary(waveform, pilot, 6, 0.3, 3), np.arange(2), laplace=True, held=True)
    for _ in range(16):
        held.snapshots(slot()[1])
    assert held.refits == 16
    held.learn()
    return held, slot


def test_held_variances_give_the_taps_to_within_the_noise_and_seldom_need_a_refit(rng):
    held, slot = held_and_heard(rng)
    slots = [(taps, held.snapshots(received)) for taps, received in (slot() for _ in range(200))]
    assert held.refits <= 2
    error = np.mean([np.sum(abs(found.taps - taps) ** 2, axis=1) for taps, found in slots])
    # Least squares on the two taps that there are would leave 2β/N, and on all seven 7β/N.
    assert 2 * 0.01 / 48 < error < 7 * 0.01 / 48
    assert np.mean([found.noise_var for _, found in slots]) == pytest.approx(0.01, rel=0.07)


@pytest.mark.parametrize("change", [{"amplitudes": (0, 0, 1, 0, 0, 0, 3)}, {"noise_var": 0.1}, {"noise_var": 1e-4}])
def test_variances_that_no_longer_hold_are_not_used_and_are_learned_again(change, rng):
    held, slot = held_and_heard(rng)
    for _ in range(16):
        taps, received = slot(**change)
        found = held.snapshots(received)
        assert abs(found.taps - taps[found.first :][: found.taps.shape[1]]).max() < 0.2
    assert held.refits >= 15
    held.learn()
    for _ in range(16):
        held.snapshots(slot(**change)[1])
    assert held.refits == 0


@pytest.mark.parametrize(
    ("n", "pilots", "snr_db", "laplace"), [(64, 32, 20, True), (37, 11, 45, False), (16, 3, 5, True)]
)
def test_a_slots_samples_give_the_snapshots_of_its_demodulated_pilots(n, pilots, snr_db, laplace, rng):
    waveform, pilot, rows = tr.Waveform(n, prefix=n // 4), tr.zadoff_chu(n), 2 * np.arange(pilots) + 1
    paths = twins.complex_normal(rng, 2), [1, 2], [0.1, -0.03]
    values = np.array([twins.channel_matrix(waveform, *paths, row * 80) @ pilot for row in range(2 * pilots)])
    values += 10 ** (-snr_db / 20) * twins.complex_normal(rng, *values.shape)
    options = {"laplace": laplace, "doppler_step": 0.4, "tolerance": 0.05, "max_iterations": 20}
    expected = tr.SblEstimator(waveform, pilot, n // 4, 0.3, **options).snapshots(values[rows])
    estimator = SlotSbl(waveform, Dictionary(waveform, pilot, n // 4, 0.3, 3), rows, laplace)
    found = estimator.snapshots(waveform.modulate(values).astype(np.complex64))
    assert found.first == expected.first
    assert found.taps == pytest.approx(expected.taps, abs=1e-3)
    assert found[2:4] == pytest.approx(expected[2:4], rel=0.02)
