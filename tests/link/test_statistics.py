import numpy as np
import pytest
from scipy.special import erfc

from transceiver.metrics.intervals import Durations, ErrorRate


def rate_of(errors, bits=5120):
    rate = ErrorRate(bits)
    for count in errors:
        rate.add(int(count))
    return rate


@pytest.mark.parametrize(("snr", "frames"), [(10, 100), (300, 100), (300, 1000)])
def test_the_interval_covers_the_ber_of_a_rayleigh_channel(snr, frames, rng):
    truth = (1 - np.sqrt(snr / (2 + snr))) / 2
    runs = rng.binomial(5120, erfc(np.sqrt(snr * rng.exponential(size=(300, frames)) / 2)) / 2)
    intervals = np.array([rate_of(run).interval() for run in runs])
    assert np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])) >= 0.92


def test_the_same_errors_in_one_fade_give_a_wider_interval():
    spread, bunched = (np.ptp(rate_of(errors).interval()) for errors in ([9, 11] * 50, [1000] + [0] * 99))
    assert bunched > 20 * spread


def test_no_errors_give_an_upper_bound_that_shrinks_with_frames_and_not_bits():
    low, high = rate_of([0] * 100).interval()
    assert low == 0
    # 95 % of the time, a fade that spoils 3 % of the frames would have shown in 100.
    assert 0.03 / 2 < high < 0.03
    assert rate_of([0] * 100, bits=10**6).interval()[1] == pytest.approx(high)
    assert rate_of([0] * 1000).interval()[1] == pytest.approx(high / 10)


def test_percentiles_match_numpy(rng):
    durations, times = Durations(), rng.lognormal(-7, 0.6, 5000)
    for seconds in times:
        durations.add(seconds)
    found = durations.milliseconds()
    assert [found.p50, found.p99] == pytest.approx(1e3 * np.percentile(times, [50, 99]), rel=0.02)
    assert found.max == 1e3 * times.max()
