"""OTFS, 64QAM, the one-tap equaliser, the embedded pilot and the PAPR, each against its definition."""

import numpy as np
import pytest
import twins
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special
from scipy.stats import unitary_group

import transceiver as tr
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.equaliser import MmseEqualiser, OneTapEqualiser
from transceiver.dsp.estimation.embedded import EmbeddedEqualiser, EmbeddedEstimator, EmbeddedPilot
from transceiver.dsp.modulation import soft_bits
from transceiver.dsp.precoding.slp_cost import loss_db
from transceiver.dsp.waveform.simd_daft import SimdDaft
from transceiver.dsp.waveform.spread import SpreadWaveform, otfs
from transceiver.metrics.papr import ccdf, papr_counts, papr_db

PATHS = tr.Paths([0.8, 0.4j, -0.45], [0, 1, 3], [0.3, -1.0, 0.07])


def any_unitary(n, seed=1):
    return SpreadWaveform(n, 4, "Any", lambda: unitary_group.rvs(n, random_state=seed))


@settings(max_examples=10)
@given(st.integers(4, 12), st.integers(4, 9), st.integers(0, 99))
def test_otfs_is_the_isfft_and_then_ofdm(delays, dopplers, seed):
    grid = twins.complex_normal(np.random.default_rng(seed), dopplers, delays)
    over_time_and_frequency = np.fft.fft(np.fft.ifft(grid, axis=0, norm="ortho"), axis=1, norm="ortho")
    body = np.fft.ifft(over_time_and_frequency, axis=1, norm="ortho").ravel()
    waveform = otfs(delays * dopplers, dopplers, 3)
    for modulator in (waveform, SimdDaft(waveform)):
        np.testing.assert_allclose(modulator.modulate(grid.reshape(1, -1))[0], np.r_[body[-3:], body], atol=1e-5)
    samples = np.r_[body[-3:], body][None]
    np.testing.assert_allclose(waveform.demodulate(samples)[0], grid.ravel(), atol=1e-12)
    np.testing.assert_allclose(SimdDaft(waveform).demodulate(samples, np.arange(1))[0], grid.ravel(), atol=1e-5)


def test_a_path_moves_an_otfs_value_by_its_delay_and_doppler():
    arrived = otfs(64, 4, 4).channel_matrix(tr.Paths(1, 3, -1))[:, 2 * 16 + 5]
    assert abs(arrived[1 * 16 + 8]) == pytest.approx(1)


@pytest.mark.parametrize("waveform", [otfs(48, 6, 4), any_unitary(20)], ids=repr)
def test_the_fast_solver_and_the_equaliser_need_only_a_unitary_transform(waveform, rng):
    n, matrix = waveform.n, waveform.channel_matrix(PATHS)
    symbols = tr.Psk(8).modulate(rng.integers(2, size=3 * n))
    fast, best = (tr.SlpPrecoder(waveform, 8, solver).precode(PATHS, symbols, 0.02) for solver in ("fast", "socp"))
    assert loss_db(matrix, symbols, 8, 0.02, fast, best) < 0.03
    y = twins.complex_normal(rng, n)
    dense = np.linalg.solve(matrix.conj().T @ matrix + 0.1 * np.eye(n), matrix.conj().T @ y)
    equalised = MmseEqualiser(waveform, False).equalise([TapChannel.of(PATHS)], y[None, None], 0.1, np.zeros(1))
    np.testing.assert_allclose(equalised[0], dense, atol=1e-4)


def test_64qam_has_unit_energy_gray_labels_and_nearest_decisions(rng):
    qam = tr.Qam64()
    labels = qam.demodulate(qam.points).reshape(64, 6)
    assert (qam.modulate(labels.ravel()) == qam.points).all()
    assert np.mean(abs(qam.points) ** 2) == pytest.approx(1)
    neighbours = np.isclose(abs(qam.points[:, None] - qam.points), 2 / 42**0.5)
    assert ((labels[:, None] != labels).sum(axis=2)[neighbours] == 1).all()
    values = twins.complex_normal(rng, 500)
    assert (qam.demodulate(values).reshape(-1, 6) == labels[abs(values[:, None] - qam.points).argmin(axis=1)]).all()


def test_slp_moves_only_the_outer_coordinates_of_64qam(rng):
    waveform, qam = tr.Waveform(32), tr.Qam64()
    symbols = qam.modulate(rng.integers(2, size=6 * 32))
    fast, best = (tr.SlpPrecoder(waveform, 64, solver, qam=True).precode(PATHS, symbols) for solver in ("fast", "socp"))
    np.testing.assert_allclose(fast, best, atol=0.02)
    ratios = (waveform.channel_matrix(PATHS) @ best).view(float) / symbols.view(float)
    is_outer = abs(symbols.view(float)) > 1
    assert np.ptp(ratios[~is_outer]) < 1e-4 < (ratios[is_outer] - ratios[~is_outer][0]).max()
    assert ratios[is_outer].min() > ratios[~is_outer][0] - 1e-4
    with pytest.raises(ValueError, match="64QAM points"):
        tr.SlpPrecoder(waveform, 64, qam=True).precode(PATHS, tr.Qam16().points.repeat(2))


def test_soft_bits_of_qpsk_are_the_exact_ones_and_those_of_qam_have_the_decisions_sign(rng):
    values = twins.complex_normal(rng, 3, 10)
    exact = 2 * 2**0.5 / 0.3 * np.stack([values.imag, values.real], axis=-1).reshape(3, 20)
    np.testing.assert_allclose(soft_bits(tr.Psk(4), values, 0.3), exact)
    for each in (tr.Psk(2), tr.Psk(16), tr.Qam16(), tr.Qam64()):
        assert ((soft_bits(each, values, 0.3) < 0) == each.demodulate(values)).all()


@pytest.mark.parametrize("unbiased", [False, True])
def test_one_tap_on_ofdm_takes_the_diagonal_of_each_antennas_matrix(unbiased, rng):
    ofdm, y = tr.Waveform(24, 0, 0, 4), twins.complex_normal(rng, 2, 1, 24)
    channels = [TapChannel.of(PATHS), TapChannel.of(tr.Paths([0.5, 1j], [2, 4], [0.2, -0.1]))]
    diagonals = np.array([ofdm.channel_matrix(each.advanced(30 / 24).paths()).diagonal() for each in channels])
    expected = (diagonals.conj() * y[:, 0]).sum(axis=0) / ((abs(diagonals) ** 2).sum(axis=0) + 0.1 * (not unbiased))
    np.testing.assert_allclose(OneTapEqualiser(ofdm, unbiased).equalise(channels, y, 0.1, np.array([30]))[0], expected)


@pytest.mark.parametrize("waveform", [tr.Waveform(32), otfs(32, 4, 4)], ids=repr)
def test_on_a_still_channel_one_tap_is_the_whole_mmse_equaliser(waveform, rng):
    still, y = [TapChannel.of(tr.Paths(PATHS.gain, PATHS.delay, [0, 0, 0]))], twins.complex_normal(rng, 1, 2, 32)
    ours, whole = (
        kind(waveform, False).equalise(still, y, 0.05, np.zeros(2)) for kind in (OneTapEqualiser, MmseEqualiser)
    )
    np.testing.assert_allclose(ours, whole, atol=1e-4)


@given(st.lists(st.integers(-2, 2), min_size=3, max_size=3), st.integers(0, 99))
def test_with_whole_dopplers_the_guards_leave_the_embedded_pilot_an_exact_estimate(dopplers, seed):
    waveform, rng = tr.Waveform(64, 5 / 128), np.random.default_rng(seed)
    layout, paths = EmbeddedPilot.of(waveform, 2, 2.0), tr.Paths(twins.complex_normal(rng, 3), [0, 1, 2], dopplers)
    # Bemani et al. have Q = (l_max + 1)(2 α_max + 1) − 1, which is 14 here.
    points = tr.Psk(4).modulate(rng.integers(2, size=(1, 2 * (64 - 2 * 14 - 1))))
    (sent,), matrix = layout.around(points), waveform.channel_matrix(paths)
    assert np.sum(abs(sent) ** 2) == pytest.approx(64)
    estimate = EmbeddedEstimator(waveform, layout, 2, np.arange(-2.0, 3), 1e-9).estimate(matrix @ sent)
    np.testing.assert_allclose(waveform.channel_matrix(estimate), matrix, atol=1e-9)


@pytest.mark.parametrize(("antennas", "noise_var"), [(1, 1.0), (1, 1e-3), (1, 0.0), (3, 0.1)])
def test_the_embedded_equaliser_is_mmse_on_the_columns_of_the_data(antennas, noise_var):
    waveform, rng = tr.Waveform(96, 5 / 192), np.random.default_rng(antennas)
    layout, y = EmbeddedPilot.of(waveform, 2, 2.0), twins.complex_normal(rng, antennas, 96)
    paths = [tr.Paths(3 * twins.complex_normal(rng, 3), [0, 1, 2], rng.uniform(-2, 2, 3)) for _ in range(antennas)]
    matrix = np.vstack([waveform.channel_matrix(each) for each in paths])
    columns = matrix[:, layout.data]
    weights = np.linalg.solve(columns.conj().T @ columns + noise_var * np.eye(len(layout.data)), columns.conj().T)
    expected = weights @ (y.ravel() - matrix @ layout.pilot) / np.diag(weights @ columns).real.mean()
    channels = list(map(TapChannel.of, paths))
    less_pilot = y - (matrix @ layout.pilot).reshape(y.shape)
    (values,) = EmbeddedEqualiser(waveform, layout).equalise(channels, less_pilot[:, None], noise_var, np.zeros(1))
    gain = np.vdot(expected, values[layout.data]).real / np.vdot(expected, expected).real
    assert gain == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(values[layout.data], gain * expected, atol=1e-4)


def test_the_embedded_pilot_finds_fractional_dopplers():
    waveform, paths = tr.Waveform(128, 7 / 256), tr.Paths([0.8, 0.6j], [0, 2], [0.62, -1.3])
    layout = EmbeddedPilot.of(waveform, 2, 1.4)
    estimator = EmbeddedEstimator(waveform, layout, 2, np.arange(-70, 71) / 50, 1e-3)
    estimate = estimator.estimate(waveform.channel_matrix(paths) @ layout.pilot)
    np.testing.assert_allclose(
        [estimate.delay, estimate.doppler, estimate.gain], [[0, 2], paths.doppler, paths.gain], atol=1e-6
    )


def test_the_papr_is_that_of_scipys_interpolation_and_near_the_closed_form(rng):
    samples = np.fft.ifft(tr.Psk(4).modulate(rng.integers(2, size=(4000, 2 * 255))))
    levels = abs(signal.resample(samples, 4 * 255, axis=1)) ** 2
    paprs, counts = 10 * np.log10(levels.max(axis=1) / levels.mean(axis=1)), papr_counts(samples)
    assert papr_db(counts) == pytest.approx(np.quantile(paprs, 0.99) + 0.05, abs=0.06)
    assert ccdf(counts) == pytest.approx([np.mean(paprs > at / 2) for at in range(len(ccdf(counts)))], abs=1e-3)
    # Van Nee and de Wild: as if there were 2.8 N independent samples.
    assert ccdf(counts)[20] == pytest.approx(-special.expm1(2.8 * 255 * np.log1p(-np.exp(-10))), rel=0.4)
    assert papr_counts(np.zeros((2, 16))) == []
