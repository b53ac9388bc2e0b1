"""The long frame's kernels, against the model written out with dense matrices."""

import numpy as np
import pytest
import twins
from scipy.special import j0

from transceiver.dsp.tracking.filter_response import FilterResponse
from transceiver.dsp.tracking.path_fit import PathFitter
from transceiver.dsp.tracking.path_model import TAPS, phasor_of, tap_pulse
from transceiver.dsp.tracking.wiener import WienerBank

TIMES = 1.25 * np.rint(np.linspace(0, 29, 21))
TIMES -= TIMES.mean()
WIDTH = 9
PATHS = np.array([[40, 10, 2.3, 0.11], [-8, 25, 4.0, -0.06], [12, -9, 5.6, 0.1]])


def model(paths):
    """(width, pilots), with no deviations."""
    pulses = twins.raised_cosine(np.arange(WIDTH)[:, None] - paths[:, 2])
    return (pulses * (paths[:, 0] + 1j * paths[:, 1])) @ np.exp(2j * np.pi * np.outer(paths[:, 3], TIMES))


def tap_covariance(fit, scale=1.0):
    """Of the noise and the deviations on one tap, (pilots, pilots)."""
    phasors = np.exp(2j * np.pi * np.outer(TIMES, fit.paths[:, 3]))
    return np.eye(len(TIMES)) + (phasors * (scale * fit.mismatch * np.array(fit.powers))) @ phasors.conj().T


@pytest.fixture
def fit(rng):
    seen = model(PATHS) + twins.complex_normal(rng, WIDTH, len(TIMES))
    return PathFitter(TIMES, 0.36, WIDTH + 2).fit(seen, np.vdot(seen, seen).real)


def test_a_phasor_is_right_to_ten_digits():
    for cycles in (0.0, 0.5, -0.5, 0.26, -1234.876, 7.499):
        assert phasor_of(cycles) == pytest.approx(np.exp(2j * np.pi * cycles), abs=1e-10)


@pytest.mark.parametrize("delay", [-0.4, 3.0, 3.001, 3.004, 2.37, 4 - 1 / 0.7, 4.001 + 1 / 0.7])
def test_the_pulse_and_its_slope_hold_also_where_their_formula_is_zero_over_zero(delay):
    pulse, slope = np.zeros((2, WIDTH), complex)
    tap_pulse(delay, WIDTH, pulse, slope)
    early, late = (twins.raised_cosine(np.arange(WIDTH) - delay - step) for step in (-1e-4, 1e-4))
    assert pulse == pytest.approx((early + late) / 2, abs=1e-5)
    assert slope == pytest.approx((late - early) / 2e-4, abs=1e-4)


def test_the_fit_has_the_misfit_and_the_covariance_of_generalised_least_squares(fit):
    assert fit.paths[fit.paths[:, 2].argsort(), 2:] == pytest.approx(PATHS[:, 2:], abs=0.03)
    whitening = np.linalg.inv(np.linalg.cholesky(tap_covariance(fit)))

    def residual(paths):
        return (whitening @ (fit.observed.snapshots - model(paths)).T).ravel()

    assert fit.misfit == pytest.approx(np.linalg.norm(residual(fit.paths)) ** 2, rel=1e-3)
    steps = 1e-6 * np.eye(fit.paths.size).reshape(-1, *fit.paths.shape)
    jacobian = np.array([residual(fit.paths + step) - residual(fit.paths - step) for step in steps]) / 2e-6
    expected = np.linalg.inv(2 * (jacobian.conj() @ jacobian.T).real)
    deviations = np.sqrt(expected.diagonal())
    assert abs((fit.covariance() - expected) / np.outer(deviations, deviations)).max() < 0.01
    # Another step of Gauss and Newton would move nothing by much of its uncertainty.
    assert abs(2 * expected @ (jacobian.conj() @ residual(fit.paths)).real / deviations).max() < 0.3


def test_the_evidence_lets_each_tap_choose_the_scale_of_its_prior(fit):
    residual, likelihoods = fit.observed.snapshots - model(fit.paths), []
    for scale in 4.0 ** np.arange(-5, 2):
        covariance = tap_covariance(fit, scale)
        misfits = np.einsum("lk,kl->l", residual.conj(), np.linalg.solve(covariance, residual.T)).real
        likelihoods.append(-misfits - np.linalg.slogdet(covariance)[1])
    penalty = (2 * np.log1p(len(TIMES) * np.array(fit.powers)) + 6).sum()
    assert fit.evidence() == pytest.approx(np.max(likelihoods, axis=0).sum() - penalty, abs=1e-2)


def test_the_filters_response_is_put_back_as_it_was_taken_out(fit):
    (response := FilterResponse()).learn(fit)
    own = fit.state.by_tap[TAPS, : len(fit.paths), :WIDTH]
    restored = response.applied_to(fit)
    assert abs(restored - own).max() > 0.01
    assert pytest.approx(own, abs=1e-6) == response.removed_from(restored.T.copy())[0].T


@pytest.mark.parametrize(("antennas", "sight"), [(1, 0), (1, 60), (3, 0)])
def test_the_diffuse_models_evidence_is_the_gaussian_likelihood_of_the_width_that_it_chose(antennas, sight, rng):
    lines = np.exp(2j * np.pi * np.outer(0.05 + 0.03 * np.cos(rng.uniform(0, np.pi, 50)), TIMES))
    taps = np.array([2, 0.3, 1, 0.1])[:, None] * twins.complex_normal(rng, antennas, 4, 50) @ lines
    taps[:, 0] += sight * np.exp(2j * np.pi * 0.05 * TIMES)
    seen = (taps + twins.complex_normal(rng, *taps.shape)).reshape(-1, len(TIMES))
    fit = (bank := WienerBank(TIMES, np.array([60.0, 90.0]), 0.36)).fit(seen, antennas)
    assert (fit.los, fit.centre) == (sight > 0, pytest.approx(0.05, abs=0.02))
    assert 0.015 < bank.spreads[fit.choice] < 0.07

    fading, expected = j0(2 * np.pi * bank.spreads[fit.choice] * np.subtract.outer(TIMES, TIMES)), 0.0
    for row, values in enumerate(seen * np.exp(-2j * np.pi * fit.centre * TIMES)):
        los = 0.97 * fit.los * (row % 4 == 0)
        covariance = fit.powers[row % 4] * (los + (1 - los) * fading) + np.eye(len(TIMES))
        expected -= np.vdot(values, np.linalg.solve(covariance, values)).real + np.linalg.slogdet(covariance)[1]
    assert fit.evidence == pytest.approx(expected, abs=0.01)
