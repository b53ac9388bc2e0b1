"""An FFT of any length on lane arrays, one symbol per lane, or the matrix that a waveform has in its place.

The solver's inner loop takes two transforms per step. Calling a library there would cost more in
calls and transposes than the whole step does.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import join, load, store


class FftPlan(NamedTuple):
    """Tables for one length n.

    Attributes:
        rows: how many the data needs: n, and the scratch after them.
        twiddles: exp(−j2πk/size), (size,). size is n if that is a power of two, else Bluestein's length.
        order: the frequency bin that each row of a transform holds, (n,).
        chirp: Bluestein's exp(−jπk²/n), (n,); empty for a power of two.
        response: the spectrum of Bluestein's convolution kernel in bit-reversed order, divided by size.
        spreading: a `SpreadWaveform`'s matrix at the FFT's scale, for `forward` and for `backward`, (2, K, K). If it
            is not empty, it takes the FFT's place.
    """

    rows: int
    twiddles: Array
    order: Array
    chirp: Array
    response: Array
    spreading: Array


def plan_transform(n: int, spreading: Array | None, dtype: Any) -> FftPlan:
    """The plan for length `n`, with tables of the complex `dtype`."""
    if spreading is None:
        return _plan_fft(n, dtype)
    matrices = np.ascontiguousarray(np.sqrt(n) * np.array([spreading.conj().T, spreading]), dtype)
    return _plan_fft(n, dtype)._replace(rows=n + len(spreading), order=np.arange(n), spreading=matrices)


@cache
def _plan_fft(n: int, dtype: Any) -> FftPlan:
    bits = (n - 1).bit_length() if n & (n - 1) == 0 else (2 * n - 2).bit_length()
    size = 1 << bits
    rows = np.arange(size)
    reversed_rows = np.sum([(rows >> bit & 1) << (bits - 1 - bit) for bit in range(bits)], axis=0)
    twiddles, no_spreading = np.exp(-2j * np.pi * rows / size).astype(dtype), np.empty((0, 0, 0), dtype)
    if size == n:
        return FftPlan(size, twiddles, reversed_rows, np.empty(0, dtype), np.empty(0, dtype), no_spreading)
    chirp = np.exp(-1j * np.pi * (rows[:n] ** 2 % (2 * n)) / n)
    convolver = np.zeros(size, complex)
    convolver[:n], convolver[size - n + 1 :] = chirp.conj(), chirp[:0:-1].conj()
    response = np.fft.fft(convolver)[reversed_rows] / size
    return FftPlan(size, twiddles, rows[:n].copy(), chirp.astype(dtype), response.astype(dtype), no_spreading)


@inner_kernel
def _radix_2(data: Array, size: int) -> None:
    for i in range(0, size, 2):
        a, b = load(data, i), load(data, i + 1)
        store(data, i, a + b)
        store(data, i + 1, a - b)


@inner_kernel
def _forward_radix_4(data: Array, twiddles: Array) -> None:
    """The forward transform by radix 4, from natural to bit-reversed order."""
    size = span = len(twiddles)
    while span >= 4:
        quarter, step = span // 4, size // span
        for k in range(quarter):
            w1, w2, w3 = twiddles[k * step], twiddles[2 * k * step], twiddles[3 * k * step]
            for i in range(k, size, span):
                a, b = load(data, i), load(data, i + quarter)
                c, d = load(data, i + 2 * quarter), load(data, i + 3 * quarter)
                odd = b - d
                odd = join(odd.imag, -odd.real)
                store(data, i, (a + c) + (b + d))
                store(data, i + quarter, ((a + c) - (b + d)) * w2)
                store(data, i + 2 * quarter, ((a - c) + odd) * w1)
                store(data, i + 3 * quarter, ((a - c) - odd) * w3)
        span = quarter
    if span == 2:
        _radix_2(data, size)


@inner_kernel
def _backward_radix_4(data: Array, twiddles: Array) -> None:
    """The conjugate transpose of `_forward_radix_4`."""
    size = quarter = len(twiddles)
    while quarter >= 4:
        quarter //= 4
    if quarter == 2:
        _radix_2(data, size)
    while quarter < size:
        span = 4 * quarter
        step = size // span
        for k in range(quarter):
            w1, w2, w3 = twiddles[k * step], twiddles[2 * k * step], twiddles[3 * k * step]
            for i in range(k, size, span):
                a, b = load(data, i), load(data, i + quarter) * w2.conjugate()
                c = load(data, i + 2 * quarter) * w1.conjugate()
                d = load(data, i + 3 * quarter) * w3.conjugate()
                odd = c - d
                odd = join(-odd.imag, odd.real)
                store(data, i, (a + b) + (c + d))
                store(data, i + quarter, (a - b) + odd)
                store(data, i + 2 * quarter, (a + b) - (c + d))
                store(data, i + 3 * quarter, (a - b) - odd)
        quarter = span


@inner_kernel
def _bluestein(data: Array, plan: FftPlan, sign: float) -> None:
    n, size = len(plan.order), len(plan.twiddles)
    for i in range(n):
        value = load(data, i)
        store(data, i, join(value.real, value.imag * sign) * plan.chirp[i])
    for i in range(n, size):
        store(data, i, 0.0)
    _forward_radix_4(data, plan.twiddles)
    for i in range(size):
        store(data, i, load(data, i) * plan.response[i])
    _backward_radix_4(data, plan.twiddles)
    for i in range(n):
        value = load(data, i) * plan.chirp[i]
        store(data, i, join(value.real, value.imag * sign))


@inner_kernel
def _spread(data: Array, n: int, matrix: Array) -> None:
    """Multiply the first `n` rows by matrix ⊗ I."""
    stride = n // len(matrix)
    for first in range(stride):
        for k in range(len(matrix)):
            store(data, n + k, load(data, first + k * stride))
        for row in range(len(matrix)):
            total = load(data, n) * matrix[row, 0]
            for k in range(1, len(matrix)):
                total += load(data, n + k) * matrix[row, k]
            store(data, first + row * stride, total)


@inner_kernel
def forward(data: Array, plan: FftPlan) -> None:
    """The unscaled DFT in place, with its bins in `plan.order`. `data` has `plan.rows` rows."""
    if len(plan.spreading):
        _spread(data, len(plan.order), plan.spreading[0])
    elif len(plan.chirp):
        _bluestein(data, plan, 1.0)
    else:
        _forward_radix_4(data, plan.twiddles)


@inner_kernel
def backward(data: Array, plan: FftPlan) -> None:
    """The conjugate transpose of `forward`: n times its inverse."""
    if len(plan.spreading):
        _spread(data, len(plan.order), plan.spreading[1])
    elif len(plan.chirp):
        _bluestein(data, plan, -1.0)
    else:
        _backward_radix_4(data, plan.twiddles)
