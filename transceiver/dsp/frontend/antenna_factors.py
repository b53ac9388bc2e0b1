"""The ratio of transmit to receive chain at each of the BS's antennas: one complex factor, new at every tune.

Each antenna sends its own known samples, and the uplink's channel says how they should arrive, as the rows of U. A UE
receives

    y = a · Uᵀ c + noise,

with the factors c, and a gain a that differs from sounding to sounding, as do its timing and frequency.
"""

from collections.abc import Sequence
from itertools import chain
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
_ITERATIONS = 8


class SoundingFit(NamedTuple):
    """The normal equations of one sounding, conj(U) Uᵀ and conj(U) y, over the noise variance.

    `snr` is the energy that it explains for each antenna, over that variance.
    """

    gram: Array
    projection: Array
    snr: float


class AntennaFactors(NamedTuple):
    """c (antennas,), with the first one's phase at 0 and the channel's power kept, and each one's standard error."""

    values: Array
    errors: Array


def fit_sounding(baseband: Baseband, position: float, expected: Array, reach: int) -> SoundingFit | None:
    """For `expected`, which is U (antennas, samples), within ±`reach` samples of `position`, or None."""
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
    return SoundingFit(gram / variance, projection / variance, explained / antennas / variance)


def _coarse_lag(baseband: Baseband, position: float, expected: Array, reach: int) -> float:
    """To half a sample, at any frequency."""
    length = expected.shape[1]
    windows = sliding_window_view(baseband.rows(position, [-reach, 0.5 - reach], length + 2 * reach), length, axis=1)
    scores = np.sum([power(fft.fft(windows * row, 2 * length)) for row in expected.conj().astype(np.complex64)], axis=0)
    half, lag, _ = np.unravel_index(scores.argmax(), scores.shape)
    return float(lag + half / 2 - reach)


def antenna_factors(frames: Sequence[Sequence[SoundingFit]], error: float = 0.0) -> AntennaFactors:
    """The least-squares c of two or more frames' soundings. The errors are a jackknife's, over the frames.

    `error` is that of U, over its power. It does not average out over the samples as noise does.
    """
    count = len(frames)
    frame_of = np.repeat(np.arange(count), [len(fits) for fits in frames])
    grams, projections, snrs = (np.array(part) for part in zip(*chain(*frames), strict=True))
    # Each row leaves one frame out, and the last row none.
    weights = (frame_of != np.arange(count + 1)[:, None]) / (1 + error * snrs)
    values = _fitted(grams, projections, weights)
    return AntennaFactors(values[-1], np.sqrt((count - 1) * values[:-1].var(axis=0)))


def _fitted(grams: Array, projections: Array, weights: Array) -> Array:
    """c (rows, antennas) for the soundings' `weights` (rows, soundings). The gains and c are solved for in turn."""
    soundings, antennas = projections.shape
    flat_grams, square = grams.reshape(soundings, -1), (-1, antennas, antennas)
    # The gains cancel in these matrices, and their strongest direction has the factors' phases.
    directions = _outer(projections) / grams.trace(axis1=1, axis2=2).real[:, None]
    values = np.linalg.eigh((weights @ directions).reshape(square))[1][..., -1]
    for _ in range(_ITERATIONS):
        gains = values.conj() @ projections.T / (_outer(values.conj()) @ flat_grams.T).real
        pooled_grams = (weights * power(gains) @ flat_grams).reshape(square)
        values = _solved(pooled_grams, weights * gains.conj() @ projections)
    return values


def _outer(rows: Array) -> Array:
    """Each row's v vᴴ, flattened."""
    return (rows[:, :, None] * rows[:, None, :].conj()).reshape(len(rows), -1)


def _solved(grams: Array, projections: Array) -> Array:
    powers = grams.diagonal(axis1=1, axis2=2).real
    shares = powers / (totals := powers.sum(axis=1, keepdims=True))
    loaded = grams + 1e-6 * totals[..., None] * np.eye(powers.shape[1])
    values = np.linalg.solve(loaded, projections[..., None])[..., 0]
    return values * np.exp(-1j * np.angle(values[:, :1])) / np.sqrt((shares * power(values)).sum(axis=1, keepdims=True))
