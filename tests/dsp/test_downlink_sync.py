"""The UE's sync kernels against the same steps in plain NumPy."""

import numpy as np
import pytest
import twins

from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.dsp.sync.correlation import correlate_one
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.dsp.waveform.afdm import Waveform

REACH, PERIOD = 9, 1500


def plain_lock(cut, known, times, max_offset):
    """The delay, the frequency and the gain at time 0. `cut(t)` gives the filtered samples at the times `t`."""
    n, lags = known.shape[1], np.arange(-REACH, REACH + 1, 0.5)
    blocks = min(max(2, int(np.ceil(4 * max_offset))), n // 4)
    products = np.array([cut(times + lag) * known.conj() for lag in lags])[..., : n // blocks * blocks]
    sums = products.reshape(len(lags), len(known), blocks, -1).sum(axis=3)
    powers = abs(np.fft.fft(sums, 2 * blocks)) ** 2
    best = (powers.sum(axis=1).max(axis=1) if blocks > 2 else powers.sum(axis=(1, 2))).argmax()
    steps = int(np.ceil(max_offset / n * 6 * (np.ptp(times) + 1)))
    trials, block_times = np.linspace(-1, 1, 2 * steps + 1) * max_offset / n, times[:, :: n // blocks][:, :blocks]
    frequency = max(trials, key=lambda f: abs(np.sum(sums[best] * twins.turn(-f * block_times))))
    lag, known = lags[best], known * twins.turn(frequency * times)

    def gains(lag):
        return np.mean(cut(times + lag) * known.conj(), axis=1)

    for _ in range(2):
        early, late = (cut(times + at) - gains(at)[:, None] * known for at in (lag - 0.02, lag + 0.02))
        lag -= np.clip(0.02 * np.vdot(late - early, late + early).real / np.sum(abs(late - early) ** 2), -0.3, 0.3)
    found = gains(lag)
    angles, middles = np.angle(found / found.sum()), times[:, 0] + n / 2
    slope, phase = np.polyfit(middles, angles, 1, w=abs(found)) if len(known) > 1 else (0, 0)
    return lag, frequency + slope / (2 * np.pi), abs(found).mean() * np.exp(1j * (phase + np.angle(found.sum())))


def heard(samples, position, frequency, rng):
    """With an echo and noise, so that the answer depends on how it is worked out."""
    first, burst = Shaper(3).shape(samples + 0.1j * np.roll(samples, 1), position, frequency / 3)
    stream = 0.2 * twins.complex_normal(rng, first + len(burst) + 400)
    stream[first : first + len(burst)] += 0.7j * burst
    return Baseband(stream[40:].astype(np.complex64), 40, 3, 0.0)


def qpsk(rng, *shape):
    return twins.turn(rng.integers(4, size=shape) / 4 + 1 / 8)


@pytest.mark.parametrize(("n", "max_offset"), [(64, 0.36), (50, 0.0), (37, 2.1), (256, 4.0)])
def test_a_slot_is_received_as_in_plain_numpy(n, max_offset, rng):
    waveform, sync_rows, data_rows = Waveform(n, prefix=7), np.array([0, 1, 4, 9]), np.array([2, 3, 5, 6, 7, 8])
    sent = qpsk(rng, 10, n)
    baseband = heard(waveform.modulate(sent).ravel(), 311.4, 0.8 * max_offset / n, rng)
    sync = DownlinkSync(waveform, sync_rows, data_rows, REACH, max_offset)
    (lock,), values = sync.receive(baseband, 300, sent[None, sync_rows])

    def cut(times):
        return baseband.rows(300, times[:, 0], n)

    times, inverse_daft = (
        np.arange(10 * (n + 7)).reshape(10, -1)[:, 7:],
        twins.transmit_matrix(n, 1.5 / n, waveform.c2, 0),
    )
    lag, frequency, gain = plain_lock(cut, sent[sync_rows] @ inverse_daft.T, times[sync_rows], max_offset)
    expected = (cut(times + lag) * twins.turn(-frequency * times) / gain)[data_rows] @ inverse_daft.conj()
    assert lock.found
    assert (lock.position + 40, lock.frequency) == (
        pytest.approx(300 + 3 * lag, abs=5e-3),
        pytest.approx(frequency, abs=1e-6),
    )
    assert abs(values - expected).max() < 5e-3
    assert lock.error_power == pytest.approx(0.01 + 0.04 / 3 / 0.49, rel=0.3)


@pytest.mark.parametrize(("missing", "tolerance"), [([], 1e-5), ([0, 4], 1e-5), ([1, 3, 5, 7], 4e-4)])
def test_short_slots_share_a_frequency_of_more_than_a_cycle_from_one_to_the_next(missing, tolerance, rng):
    waveform, sent, samples = Waveform(), qpsk(rng, 9, 3, 64), np.zeros((9, PERIOD), complex)
    samples[:, :240] = waveform.modulate(sent).reshape(9, -1)
    samples[missing] = 0
    sync = DownlinkSync(waveform, np.array([1]), np.array([0, 2]), REACH, 0.0, PERIOD * np.arange(9), PERIOD)
    locks, values = sync.receive(heard(3 * samples.ravel(), 311.4, 1.3 / PERIOD, rng), 300, sent[:, [1]])
    found = np.array([lock.found for lock in locks])
    assert np.flatnonzero(~found).tolist() == missing
    assert [lock.frequency for lock in locks] == pytest.approx([1.3 / PERIOD] * 9, abs=tolerance)
    assert np.mean(abs(values.reshape(9, 2, 64) - sent[:, [0, 2]])[found] ** 2) < 0.05


@pytest.mark.parametrize("lags", [1, 3, 4, 7, 16, 17, 37])
def test_the_correlator_equals_numpys(lags, rng):
    samples, known = (twins.complex_normal(rng, count).astype(np.complex64) for count in (20 + lags, 21))
    correlate_one(samples, known, sums := np.empty(lags, np.complex64))
    assert np.allclose(sums, np.correlate(samples, known), atol=1e-5)
