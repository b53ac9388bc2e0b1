"""Correlators for finding known samples: a kernel for a few lags, and an FFT for a whole frame."""

import math

import numpy as np
from scipy import fft

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, lane, load_run

_TONE_LAGS = 4
# The complex samples in one vector.
_VECTOR = LANES // 2


@inner_kernel
def correlate_one(samples: Array, known: Array, out: Array) -> None:
    """out[lag] = Σ_i samples[lag + i] · conj(known[i]), in contiguous complex64. Adjacent lags share the lanes."""
    n, last = len(known), len(out) - _VECTOR
    if last < 0:
        for lag in range(len(out)):
            total = np.complex64(0)
            for i in range(n):
                total += samples[lag + i] * known[i].conjugate()
            out[lag] = total
        return
    source = samples.view(np.float32)
    for first in range(0, len(out), 4 * _VECTOR):
        # Four vectors of lags, so that no addition waits for the one before. The last ones may overlap.
        lags = (
            min(first, last),
            min(first + _VECTOR, last),
            min(first + 2 * _VECTOR, last),
            min(first + 3 * _VECTOR, last),
        )
        a = b = c = d = load_run(source, 0) * np.complex64(0)
        for i in range(n):
            a += load_run(source, 2 * (lags[0] + i)) * known[i]
            b += load_run(source, 2 * (lags[1] + i)) * known[i]
            c += load_run(source, 2 * (lags[2] + i)) * known[i]
            d += load_run(source, 2 * (lags[3] + i)) * known[i]
        # The lanes hold I and Q in turn: `real` times the I of `known`, and `imag` times its Q.
        sums = a, b, c, d
        for v in range(4):
            real, imag = sums[v].real, sums[v].imag
            for j in range(_VECTOR):
                out[lags[v] + j] = complex(
                    lane(real, 2 * j) + lane(imag, 2 * j + 1), lane(real, 2 * j + 1) - lane(imag, 2 * j)
                )


@inner_kernel
def mean_power(samples: Array) -> float:
    """The mean of |samples|², with a floor so that it is safe to divide by."""
    total = np.float32(0)
    for i in range(len(samples)):
        total += samples[i].real ** 2 + samples[i].imag ** 2
    return float(total) / len(samples) + 1e-30


@inner_kernel
def power_and_tone(rows: Array) -> tuple[float, float]:
    """The mean power of `rows` (antennas, samples), and the mean share of a row's power that is in a narrow band.

    A tone is correlated at every lag, and white noise at none.
    """
    count, level, share = rows.shape[1], 0.0, 0.0
    for antenna in range(len(rows)):
        samples, own, correlated = rows[antenna], 0.0, 0.0
        for lag in range(_TONE_LAGS + 1):
            total = np.complex64(0)
            for i in range(count - lag):
                total += samples[np.uint64(i + lag)] * samples[i].conjugate()
            real, imag = total.real / (count - lag), total.imag / (count - lag)
            if lag:
                correlated += float(real * real + imag * imag) / _TONE_LAGS
            else:
                own = float(real)
        # White noise gives 1/count on average, and seldom three times that.
        share += min(math.sqrt(max(correlated / (own * own + 1e-60) - 3 / count, 0.0)), 1.0)
        level += own
    return level / len(rows), share / len(rows)


def local_energy(samples: Array, length: int) -> Array:
    """Σ|samples|² over the `length` samples from each one on, with a floor so that it is safe to divide by."""
    totals = np.concatenate(([0.0], np.cumsum(power(samples), dtype=np.float64)))
    ends = np.minimum(np.arange(len(samples)) + length, len(samples))
    return totals[ends] - totals[:-1] + 1e-4 * length * totals[-1] / len(samples) + 1e-30


def normalised_correlation(samples: Array, known: Array) -> Array:
    """The squared correlation coefficient, 0 to 1, of `known` with `samples` from each one on."""
    size = fft.next_fast_len(len(samples) + len(known))
    sums = fft.ifft(fft.fft(samples, size) * fft.fft(known.astype(samples.dtype), size).conj())[: len(samples)]
    return power(sums) / (local_energy(samples, len(known)) * power(known).sum())
