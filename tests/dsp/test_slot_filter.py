"""The recursive tracker's kernels, against the dense matrices of the textbook."""

import numpy as np
import pytest
import twins

from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.tracking.comparison import Comparison
from transceiver.dsp.tracking.recursive import RecursiveTracker
from transceiver.dsp.tracking.slot_filter import SlotFilter, probe_times, project
from transceiver.dsp.tracking.slot_grid import SlotGrid
from transceiver.dsp.tracking.spectrum import Spectrum, SpectrumFitter

N, PERIOD, WIDTH, NOISE = 48, 700, 11, 0.02
LAYOUTS = {
    "even": ([60, 120], [1] * 12),
    "filling": ([60, 120], [1] * 3),
    "slots missed": ([60, 120], [1, 1, 3, 1, 1, 2, 1, 1, 1]),
    "one pilot": ([60], [1] * 12),
    "three pilots": ([0, 60, 180], [1] * 12),
}


class Memory:
    """Random snapshots and statistics, in the filter and as the matrices that they stand for."""

    def __init__(self, layout, modes, antennas, rng):
        pilots, steps = LAYOUTS[layout]
        self.grid = grid = SlotGrid(8, PERIOD / N, np.array(pilots) / N, 0.1)
        for step in steps:
            grid.advance(step)
        starts = PERIOD * np.cumsum(steps)[-8:]
        self.times = np.add.outer(starts - starts[-1], pilots).ravel() / N
        self.steering = np.exp(2j * np.pi * np.outer(self.times, grid.doppler)) * np.sinc(grid.doppler)
        shares = np.zeros(len(grid.doppler))
        shares[[*range(20, 26), 90, 91]] = rng.uniform(0.05, 0.2, 8)
        self.spectrum, self.powers = Spectrum(shares, 1e-4), np.geomspace(3e4, 2, modes)
        self.modes = np.linalg.qr(twins.complex_normal(rng, WIDTH, modes))[0]
        self.taps = twins.complex_normal(rng, len(starts), len(pilots), antennas, WIDTH)
        self.wiener = SlotFilter(grid, N, WIDTH, antennas)
        self.wiener.set_modes(self.modes, self.powers, NOISE)
        self.wiener.set_spectrum(self.spectrum)

    def covariances(self, spectrum):
        correlation = (self.steering * spectrum.shares) @ self.steering.conj().T
        identity = np.eye(len(self.times))
        return self.powers[:, None, None] * (correlation + spectrum.jitter * identity) + identity

    def values(self):
        """(modes, snapshots, antennas)"""
        return (self.taps.reshape(len(self.times), -1, WIDTH) @ self.modes.conj()).transpose(2, 0, 1) / NOISE**0.5


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("modes", "antennas"), [(3, 1), (10, 2)])
def test_the_filter_is_the_wiener_filter(layout, modes, antennas, rng):
    memory, (start, stop) = Memory(layout, modes, antennas, rng), (900, 1300)
    covariances, shares = memory.covariances(memory.spectrum), memory.spectrum.shares
    # Snapshots that the statistics allow.
    values = np.linalg.cholesky(covariances) @ twins.complex_normal(rng, modes, len(memory.times), antennas)
    memory.taps[:] = np.einsum("mka,tm->kat", values, memory.modes).reshape(memory.taps.shape) * NOISE**0.5
    project(memory.wiener.modes, memory.wiener.spans, memory.taps, 0)
    memory.wiener.prepare(-500, 0)
    channels, error = memory.wiener.channels(start, stop)

    times = np.array(probe_times(start, stop, N))
    cross = memory.steering @ (shares * np.exp(-2j * np.pi * np.outer(times, memory.grid.doppler))).T
    weights = np.linalg.solve(covariances, cross) * memory.powers[:, None, None]
    expected = np.einsum("mkp,mka,tm->apt", weights.conj(), values, memory.modes) * NOISE**0.5
    left = shares.sum() - np.einsum("mkp,kp->m", weights.conj(), cross).real / len(times)
    assert error == pytest.approx(left @ memory.powers * NOISE, rel=1e-6)
    # The few lines stand for the many to within a small share of that error.
    difference = np.array([channel.at(times) for channel in channels]) - expected
    assert (abs(difference) ** 2).sum(axis=2).mean() < 0.1 * error
    assert len(channels[0].doppler) < 6


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_likelihood_and_mackays_update_are_those_of_the_dense_covariance(layout, rng):
    memory = Memory(layout, 5, 2, rng)
    group, values, powers = memory.wiener.strongest, memory.values(), memory.powers
    fitter, modes = SpectrumFitter(memory.grid, group.whitener, 2), group.project(memory.taps, 0, 0.0, 0.0)

    covariances = memory.covariances(memory.spectrum)
    misfit = np.vdot(values, np.linalg.solve(covariances, values)).real
    expected = -2 * np.linalg.slogdet(covariances)[1].sum() - misfit
    assert fitter.log_likelihood(memory.spectrum, modes, group.powers) == pytest.approx(expected)

    start = memory.spectrum.widened(0.5)
    inverses, steering = np.linalg.inv(memory.covariances(start)), memory.steering
    found = powers @ (abs(steering.conj().T @ inverses @ values) ** 2).sum(axis=2)
    usual = 2 * np.einsum("m,kq,mkj,jq->q", powers, steering.conj(), inverses, steering).real
    white = powers @ (abs(inverses @ values) ** 2).sum(axis=(1, 2)) / (2 * np.einsum("m,mkk", powers, inverses).real)
    shares, jitter = fitter.updated(start, modes, group.powers)
    assert shares == pytest.approx(np.minimum(start.shares * found / usual, 1), rel=1e-5)
    assert jitter == pytest.approx(start.jitter * white, rel=1e-5)


@pytest.mark.parametrize("moved", [-2, 0, 1])
def test_a_prediction_is_compared_at_the_same_times_and_delays_less_one_phase(moved, rng):
    predicted = [TapChannel(rng.normal(size=3) / 50, twins.complex_normal(rng, 3, 4), first) for first in (2, 3)]
    seen = [TapChannel(rng.normal(size=2) / 50, twins.complex_normal(rng, 2, 5), 3) for _ in range(2)]
    times = np.array([-7.0, -3.0])
    before = np.array([each.window(0, 12).at(times + 30) for each in predicted])
    now = np.array([each.window(-moved, 12).at(times) for each in seen])
    difference = before * np.exp(1j * np.angle(np.vdot(before, now))) - now
    assert Comparison(5).error_and_power(predicted, seen, (-7.0, -3.0), 30.0, moved) == pytest.approx(
        [(abs(each) ** 2).sum() / 2 for each in (difference, now)]
    )


def test_rays_get_a_line_each_and_are_predicted_across_slots_that_were_missed(rng):
    channel = TapChannel(np.array([0.11, -0.07, 0.02]), np.eye(3, 6, 1) / 3**0.5)
    pilots, times, errors = np.array([80, 160]), np.linspace(1240, 1880, 5), []
    tracker = RecursiveTracker(64, pilots, 240, 960, 0.36, 6)
    for slot in (slot for slot in range(1, 200) if slot < 100 or (slot % 7 and not 150 < slot < 170)):
        means = channel._replace(taps=channel.taps * np.sinc(channel.doppler)[:, None])
        taps = means.at((960 * slot + pilots + 31.5) / 64) + 0.01 * twins.complex_normal(rng, 2, 6)
        tracker.update([Snapshots(taps, 0, 64e-4, 1e-4)], 960 * slot, 0)
        predicted = tracker.predict(1240, 1880)[0].channel
        if slot > 100:
            errors.append((abs(predicted.at(times / 64) - channel.at((960 * slot + times) / 64)) ** 2).sum() / 5)
            assert len(predicted.doppler) <= 4
        if slot % 16 == 0:
            tracker.learn()
    assert np.mean(errors) < 2e-3
