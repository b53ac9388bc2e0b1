"""Delay, Doppler and filtering, sample by sample in the time domain. None of it is shared with the link."""

from functools import cache

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, load_run, store_run

TAPS = 24
"""The length of the fractional-delay interpolator. It is accurate to −65 dB up to 0.41 of the sample rate."""
MIN_BLOCK, MAX_BLOCK = 16, 64
_PHASES = 4096


@cache
def _interpolator() -> Array:
    distance = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    window = np.i0(6.8 * np.sqrt(np.maximum(1 - (distance / (TAPS / 2)) ** 2, 0))) / np.i0(6.8)
    return (np.sinc(distance) * window).astype(np.float32)


@kernel
def _fir(source: Array, at: int, taps: Array, out: Array) -> None:
    """out[i] = Σ_k taps[k] · source[at + i + k] on interleaved I and Q, for a multiple of 16 samples."""
    for i in range(0, len(out), 4 * LANES):
        a = b = c = d = load_run(source, 2 * at + i) * 0.0
        for k in range(len(taps)):
            j = 2 * (at + k) + i
            a += load_run(source, j) * taps[k]
            b += load_run(source, j + LANES) * taps[k]
            c += load_run(source, j + 2 * LANES) * taps[k]
            d += load_run(source, j + 3 * LANES) * taps[k]
        store_run(out, i, a)
        store_run(out, i + LANES, b)
        store_run(out, i + 2 * LANES, c)
        store_run(out, i + 3 * LANES, d)


@kernel
def _propagate(
    source: Array, table: Array, positions: Array, gains: Array, phase: float, phase_step: float, out: Array
) -> None:
    paths, blocks = positions.shape
    block = len(out) // 2 // blocks
    delayed = np.empty(2 * block, np.float32)
    real = np.empty(block, np.float32)
    imag = np.empty(block, np.float32)
    across = np.empty(block, np.float32)
    cosines = np.empty(block, np.float32)
    sines = np.empty(block, np.float32)
    for i in range(block):
        across[i], cosines[i], sines[i] = 2 * i / block - 1, np.cos(phase_step * i), np.sin(phase_step * i)
    for b in range(blocks):
        for i in range(block):
            real[i] = imag[i] = 0
        carrier = complex(np.cos(phase + phase_step * block * b), np.sin(phase + phase_step * block * b))
        for path in range(paths):
            fine = int(np.floor(positions[path, b] * _PHASES + 0.5))
            at = fine // _PHASES - block // 2 - (TAPS // 2 - 1)
            if at < 0 or 2 * (at + block + TAPS) > len(source):
                continue
            _fir(source, at, table[fine % _PHASES], delayed)
            # The parabola through the gains at the block's start, middle and end.
            first, middle, last = gains[path, 2 * b], gains[path, 2 * b + 1], gains[path, 2 * b + 2]
            level = np.complex64(middle * carrier)
            slope = np.complex64((last - first) * 0.5 * carrier)
            curvature = np.complex64(((last + first) * 0.5 - middle) * carrier)
            for i in range(block):
                x = level.real + across[i] * (slope.real + across[i] * curvature.real)
                y = level.imag + across[i] * (slope.imag + across[i] * curvature.imag)
                real[i] += delayed[2 * i] * x - delayed[2 * i + 1] * y
                imag[i] += delayed[2 * i] * y + delayed[2 * i + 1] * x
        target = out[2 * block * b : 2 * block * (b + 1)]
        for i in range(block):
            target[2 * i] = real[i] * cosines[i] - imag[i] * sines[i]
            target[2 * i + 1] = real[i] * sines[i] + imag[i] * cosines[i]


def block_length(fastest: float) -> int:
    """The longest block over which a Doppler of `fastest` cycles per sample follows a parabola to −70 dB."""
    return next((block for block in (MAX_BLOCK, 32) if 2 * np.pi * fastest * block <= 0.3), MIN_BLOCK)


def propagate(burst: Array, positions: Array, gains: Array, block: int, phase: float, phase_step: float) -> Array:
    """out[i] = exp(j(phase + phase_step·i)) Σ_p gain_p(i) · burst(position_p(i)), for blocks · block samples.

    Args:
        burst: complex64, with at least MAX_BLOCK + TAPS zeros at each end.
        positions: where in `burst` each path is at the middle of each block, (paths, blocks).
        gains: at the start and middle of each block and the end of the last, (paths, 2·blocks + 1).
        block: samples per block.
        phase, phase_step: of the carrier, in radians and radians per sample.
    """
    out = np.empty(positions.shape[1] * block, np.complex64)
    _propagate(burst.view(np.float32), _interpolator(), positions, gains, phase, phase_step, out.view(np.float32))
    return out


@kernel
def _convolve(source: Array, real_taps: Array, imag_taps: Array, out: Array) -> None:
    by_real, by_imag = np.empty(2 * MAX_BLOCK, np.float32), np.empty(2 * MAX_BLOCK, np.float32)
    for start in range(0, len(out), 2 * MAX_BLOCK):
        _fir(source, start // 2, real_taps, by_real)
        _fir(source, start // 2, imag_taps, by_imag)
        target = out[start : start + 2 * MAX_BLOCK]
        for i in range(len(target) // 2):
            target[2 * i] = by_real[2 * i] - by_imag[2 * i + 1]
            target[2 * i + 1] = by_real[2 * i + 1] + by_imag[2 * i]


def filtered(samples: Array, taps: Array) -> Array:
    """`samples` through an odd number of complex `taps`, whose middle one has no delay. Same length."""
    source = np.zeros(len(samples) + len(taps) + MAX_BLOCK, np.complex64)
    source[len(taps) // 2 :][: len(samples)] = samples
    out = np.empty(len(samples), np.complex64)
    real, imag = (np.array(part[::-1], np.float32) for part in (taps.real, taps.imag))
    _convolve(source.view(np.float32), real, imag, out.view(np.float32))
    return out
