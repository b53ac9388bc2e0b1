"""The peak-to-average power ratio of symbols, kept as counts in steps of 0.1 dB."""

import math
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from transceiver.dsp.arrays import Array, power

_STEPS_PER_DB, _OVERSAMPLING = 10, 4
CCDF_STEP_DB = 0.5
QUOTED_SHARE = 0.01


def papr_counts(symbols: Array) -> list[int]:
    """Of samples (..., n) with no prefix. Each row is interpolated fourfold, and held against its own mean power."""
    n = symbols.shape[-1]
    spectra = np.fft.fft(symbols.reshape(-1, n).astype(np.complex64))
    # The band is shifted to one side, which changes no magnitude.
    levels = power(np.fft.ifft(np.fft.fftshift(spectra, axes=1), _OVERSAMPLING * n))
    means = levels.mean(axis=1)
    ratios = levels.max(axis=1)[means > 0] / means[means > 0]
    return list(np.bincount((10 * _STEPS_PER_DB * np.log10(ratios)).astype(int)).tolist())


def added(counts: Sequence[int], more: Sequence[int]) -> list[int]:
    return [a + b for a, b in zip_longest(counts, more, fillvalue=0)]


def papr_db(counts: Sequence[int]) -> float:
    """The level that at most QUOTED_SHARE of the symbols exceed. NaN if there are none."""
    return int(np.count_nonzero(_shares_above(counts) > QUOTED_SHARE)) / _STEPS_PER_DB if counts else math.nan


def ccdf(counts: Sequence[int]) -> list[float]:
    """The share of the symbols above 0 dB, and above each multiple of CCDF_STEP_DB for as long as there are any."""
    return list(_shares_above(counts)[:: round(CCDF_STEP_DB * _STEPS_PER_DB)].tolist()) if counts else []


def _shares_above(counts: Sequence[int]) -> Array:
    return np.cumsum(counts[::-1])[::-1] / sum(counts)
