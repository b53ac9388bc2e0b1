"""The ratio of transmit to receive chain at each of the BS's antennas: one complex factor, new at every tune.

Each antenna sends its own known samples, and the uplink's channel says how they should arrive, as the rows of U. A UE
receives

    y = a · Uᵀ c + noise,

with the factors c, and a gain a that differs from sounding to sounding, as do its timing and frequency.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.frontend.baseband import Baseband

# The timing is first sought over this many samples, and then refined in these steps.
_SEARCH_SAMPLES, _TIMING_STEPS = 512, (0.25, 0.05)
# A sounding must explain this many times the noise of a sample, and this many more for each antenna.
_THRESHOLD, _PER_ANTENNA = 25.0, 3.0
_ITERATIONS, _GROUPS = 8, 8


class SoundingFit(NamedTuple):
    """The normal equations of one sounding, conj(U) Uᵀ and conj(U) y, over the variance of their error."""

    gram: Array
    projection: Array


class AntennaFactors(NamedTuple):
    """c (antennas,), with the first one's phase at 0 and the channel's power kept, and each one's standard error."""

    values: Array
    errors: Array


def fit_sounding(
    baseband: Baseband, position: float, expected: Array, reach: int, error: float = 0.0
) -> SoundingFit | None:
    """For `expected`, which is U (antennas, samples), within ±`reach` samples of `position`, or None.

    `error` is that of U, over its power. It does not average out over the samples as noise does.
    """
    antennas, length = expected.shape
    lag = _coarse_lag(baseband, position, expected[:, :_SEARCH_SAMPLES], reach)
    products = expected.conj() * baseband.rows(position, [lag], length)
    cell = power(fft.fft(products, 8 * length)).sum(axis=0).argmax()
    expected = expected * np.exp(2j * np.pi * cell / (8 * length) * np.arange(length))
    gram = expected.conj() @ expected.T
    if not 0 < (total := gram.trace().real) < np.inf:
        return None
    inverse = np.linalg.inv(gram + 1e-9 * total * np.eye(antennas))

    def unexplained(at: float) -> tuple[float, Array]:
        received = baseband.rows(position, [at], length)[0].astype(complex)
        projection = expected.conj() @ received
        return energy(received - inverse @ projection @ expected), projection

    for step in _TIMING_STEPS:
        early, now, late = (unexplained(lag + shift)[0] for shift in (-step, 0, step))
        lag += step * float(np.clip((early - late) / (2 * max(early + late - 2 * now, 1e-300)), -2, 2))
    residual, projection = unexplained(lag)
    variance, explained = residual / length + 1e-300, np.vdot(projection, inverse @ projection).real
    if not explained > (_THRESHOLD + _PER_ANTENNA * antennas) * variance:
        return None
    variance += error * explained / antennas
    return SoundingFit(gram / variance, projection / variance)


def _coarse_lag(baseband: Baseband, position: float, expected: Array, reach: int) -> float:
    """To half a sample, at any frequency."""
    length = expected.shape[1]
    windows = sliding_window_view(baseband.rows(position, [-reach, 0.5 - reach], length + 2 * reach), length, axis=1)
    scores = np.sum([power(fft.fft(windows * row, 2 * length)) for row in expected.conj().astype(np.complex64)], axis=0)
    half, lag, _ = np.unravel_index(scores.argmax(), scores.shape)
    return float(lag + half / 2 - reach)


def antenna_factors(frames: Sequence[Sequence[SoundingFit]]) -> AntennaFactors:
    """The least-squares c of two or more frames' soundings. The errors are a jackknife's, over groups of frames."""
    count = min(len(frames), _GROUPS)
    groups = np.repeat(np.arange(len(frames)) % count, [len(fits) for fits in frames])
    grams, projections = (np.array(part) for part in zip(*(fit for fits in frames for fit in fits), strict=True))
    without_one = np.array([_fitted(grams[groups != k], projections[groups != k]) for k in range(count)])
    return AntennaFactors(_fitted(grams, projections), np.sqrt((count - 1) * without_one.var(axis=0)))


def _fitted(grams: Array, projections: Array) -> Array:
    """The gains and the factors are solved for in turn."""
    # The gains cancel in this matrix, and its strongest direction has the factors' phases.
    scaled = projections / np.sqrt(grams.trace(axis1=1, axis2=2).real)[:, None]
    values = np.linalg.eigh(scaled.T @ scaled.conj())[1][:, -1]
    for _ in range(_ITERATIONS):
        gains = projections @ values.conj() / (grams @ values @ values.conj()).real
        values = _solved(np.tensordot(power(gains), grams, 1), gains.conj() @ projections)
    return values


def _solved(gram: Array, projection: Array) -> Array:
    powers = gram.diagonal().real
    values = np.linalg.solve(gram + 1e-6 * powers.sum() * np.eye(len(gram)), projection)
    return values * np.exp(-1j * np.angle(values[0])) * np.sqrt(powers.sum() / (powers @ power(values)))
