"""The tracker with memory, on snapshots of channels whose truth and whose best predictor are known."""

import numpy as np
import pytest
import twins
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import j0

from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.tracking.recursive import RecursiveTracker

N, PERIOD, WIDTH, SPACING_HZ = 64, 960, 6, 15e3
PILOTS, NOISE = np.array([80, 160]), 3e-4
# A downlink slot, 1 ms after the uplink's end.
START, STOP = 1240, 1880


class Channel:
    """Lines of the Dopplers `hertz`, each with its `taps`. All of them drift by `rate` Hz a second."""

    def __init__(self, hertz, taps, rate=0.0):
        self.doppler, self.taps, self.rate = np.asarray(hertz) / SPACING_HZ, np.asarray(taps, complex), rate

    def at(self, samples, over_symbol=False):
        phasors = np.exp(2j * np.pi * np.outer(samples / N, self.doppler)) * np.sinc(self.doppler * over_symbol)
        return phasors @ self.taps * np.exp(1j * np.pi * self.rate * (samples[:, None] / N / SPACING_HZ) ** 2)


def jakes(rng, hertz, powers, lines=400):
    taps = twins.complex_normal(rng, lines, len(powers)) * np.sqrt(np.array(powers) / lines)
    return Channel(hertz * np.cos(rng.uniform(0, np.pi, lines)), np.pad(taps, ((0, 0), (1, WIDTH - 1 - len(powers)))))


def rays(rng, hertz, rate=0.0):
    phases = np.exp(2j * np.pi * rng.uniform(size=(len(hertz), 1)))
    return Channel(hertz, np.eye(len(hertz), WIDTH, 1) * phases / len(hertz) ** 0.5, rate)


def follow(channel_at, rng, slots=400, settled=130, window_at=lambda slot: 0, ahead=0, adopted_after=0):
    """The true error of the predictions in dB, that less the UE's phase, and the one that the tracker measured."""
    tracker, sums = RecursiveTracker(N, PILOTS, 240, PERIOD, 0.36, WIDTH), np.zeros(5)
    times = np.linspace(START, STOP, 8) + ahead
    for slot in range(1, slots):
        channel, window = channel_at(slot), window_at(slot)
        seen = np.roll(channel.at(slot * PERIOD + PILOTS + (N - 1) / 2, True), -window, axis=1)
        noisy = seen + NOISE**0.5 * twins.complex_normal(rng, *seen.shape)
        tracker.update([Snapshots(noisy, 0, N * NOISE, NOISE)], slot * PERIOD, window)
        prediction = tracker.predict(START + ahead, STOP + ahead)[0]
        if slot >= settled:
            got, true = prediction.channel.at(times / N), np.roll(channel.at(slot * PERIOD + times), -window, axis=1)
            turned = got * np.exp(1j * np.angle(np.vdot(got, true)))
            sums += *(np.sum(abs(each) ** 2) for each in (got - true, turned - true, true)), *tracker.tested
        if slot % 16 == 0:
            next(learning := tracker.learn_in_steps(), None)
        if slot >= 16 and slot % 16 == adopted_after:
            next(learning, None)
    return 10 * np.log10([sums[0] / sums[2], sums[1] / sums[2], sums[3] / sums[4]])


def wiener_bound_db(hertz, powers):
    """Of a predictor that is told the spectrum and each tap's power, with the same 48 snapshots."""
    seen = (PERIOD * np.arange(-23, 1)[:, None] + PILOTS + (N - 1) / 2).ravel()
    rate, error = 2 * np.pi * hertz / SPACING_HZ / N, 0.0
    for power in powers:
        cross = power * j0(rate * np.subtract.outer(np.linspace(START, STOP, 8), seen))
        weights = np.linalg.solve(power * j0(rate * np.subtract.outer(seen, seen)) + NOISE * np.eye(48), cross.T)
        error += power - (cross * weights.T).sum(axis=1).mean()
    return 10 * np.log10(error / sum(powers))


@pytest.mark.parametrize("hertz", [40, 110, 220])
def test_on_fading_it_comes_near_the_wiener_bound_and_measures_its_own_error(hertz, rng):
    channel = jakes(rng, hertz, powers := [0.6, 0.3, 0.1])
    error_db, after_phase_db, measured_db = follow(lambda _: channel, rng, slots=900)
    assert -1.5 < error_db - wiener_bound_db(hertz, powers) < 3
    assert measured_db == pytest.approx(after_phase_db, abs=1.5)


@settings(max_examples=6)
@given(st.lists(st.floats(-4500, 4500), min_size=1, max_size=4), st.integers(0, 99))
def test_rays_of_any_doppler_are_predicted_4_ms_ahead(hertz, seed):
    # Two rays that are a multiple of the slots' rate apart look alike from slot to slot. The manual gives that limit.
    assume(all(abs(a - b) < 500 or abs((a - b + 500) % 1000 - 500) > 50 for a in hertz for b in hertz))
    channel = rays(rng := np.random.default_rng(seed), hertz)
    assert follow(lambda _: channel, rng, slots=120, settled=65, ahead=3 * PERIOD)[1] < -15


def test_a_line_of_sight_with_scatter_is_predicted_better_than_its_scatter_alone_allows(rng):
    scatter, sight = jakes(rng, 200, [0.05, 0.05]), rays(rng, [1500])
    both = Channel(np.r_[scatter.doppler, sight.doppler] * SPACING_HZ, np.r_[scatter.taps, sight.taps])
    assert follow(lambda _: both, rng)[1] < wiener_bound_db(200, [0.05, 0.05]) - 5


def test_a_train_that_passes_a_mast_is_followed(rng):
    channel = Channel([1500, -1800], [[0, 1, 0, 0, 0, 0], [0, 0, 0, 0.1, 0, 0]], rate=-6000)
    assert follow(lambda _: channel, rng)[1] < -14


def test_rays_are_born_and_die(rng):
    before, after = rays(rng, [900, -2000, 100]), rays(rng, [-300, 1700])
    assert follow(lambda slot: before if slot < 200 else after, rng, slots=330, settled=200 + 64)[1] < -20


@pytest.mark.parametrize("change_at", [193, 200, 209])
def test_a_new_channel_is_learned_within_four_frames_however_settled_the_last_one_was(change_at, rng):
    before, after = rays(rng, [300, -350, 100]), rays(rng, [-200, 370, 20])
    settled = change_at + 64
    assert follow(lambda slot: before if slot < change_at else after, rng, settled + 32, settled)[1] < -25


def test_its_state_moves_with_the_window(rng):
    channel = rays(rng, [900, -2000, 100])
    still, moving = (
        follow(lambda _: channel, rng, window_at=lambda slot, by=by: by * (slot // 7 % 2)) for by in (0, 1)
    )
    assert moving[1] == pytest.approx(still[1], abs=1.5)


def test_a_channel_that_cannot_be_predicted_is_measured_as_that(rng):
    channel = jakes(rng, 900, [0.6, 0.3, 0.1])
    _, after_phase_db, measured_db = follow(lambda _: channel, rng)
    assert measured_db > -3
    assert measured_db == pytest.approx(after_phase_db, abs=2)


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e200])
def test_a_slot_that_is_no_channel_predicts_nothing_and_leaves_no_trace(value, rng):
    channel, tracker = rays(rng, [900]), RecursiveTracker(N, PILOTS, 240, PERIOD, 0.36, WIDTH)
    for slot in range(1, 40):
        taps = np.full((2, WIDTH), value, complex) if slot == 30 else channel.at(slot * PERIOD + PILOTS + 31.5, True)
        assert bool(tracker.update([Snapshots(taps, 0, N * NOISE, NOISE)], slot * PERIOD, 0)[0].power) == (
            16 < slot != 30
        )
        if slot % 16 == 0:
            tracker.learn()
    predicted = tracker.predict(START, STOP)[0].channel.at(np.array([STOP / N]))
    assert predicted == pytest.approx(channel.at(np.array([39.0 * PERIOD + STOP])), abs=0.1)


@pytest.mark.parametrize("rate", [0.0, 3e4])
def test_a_filter_that_is_made_two_slots_after_its_fit_is_as_good_even_if_the_window_moves_between(rate):
    def error_db(**options):
        channel = rays(rng := np.random.default_rng(4), [-900] if rate else [-900, 130, 1200], rate)
        return follow(lambda _: channel, rng, slots=300, **options)[1]

    moving = error_db(adopted_after=2, window_at=lambda slot: (slot + 15) // 16 % 2)
    assert max(error_db(adopted_after=2), moving) < error_db() + 1


def test_a_fit_is_not_used_for_a_channel_that_has_begun_since(rng):
    tracker, snapshots = RecursiveTracker(N, PILOTS, 240, PERIOD, 0.36, WIDTH), np.ones((2, WIDTH), complex)
    for slot in range(1, 9):
        tracker.update([Snapshots(snapshots, 0, N * NOISE, NOISE)], slot * PERIOD, 0)
    next(learning := tracker.learn_in_steps())
    tracker.update([Snapshots(snapshots, 0, N * NOISE, NOISE)], 1000 * PERIOD, 0)
    assert list(learning) == []
    assert tracker.predict(START, STOP)[0].power == 0
