"""Delay, Doppler and filtering, sample by sample in the time domain. None of it is shared with the link.

A signal is held as *planes*: a float32 array shaped (2, samples), with I in one row and Q in the other.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, WIDE, join, load_run, load_wide, store_run

TAPS = 3 * LANES
"""The length of the fractional-delay interpolator. It is accurate to −65 dB up to 0.41 of the sample rate."""
MIN_BLOCK, MAX_BLOCK = 16, 64
OVERRUN = 4 * WIDE
"""`add_filtered` works on so many samples at once, so it may go this far past the end that it is given."""
_PHASES = 4096
# Paths that lie whole samples behind another, by up to this many, use its interpolation.
_SHARED = 2 * LANES
PADDING = MAX_BLOCK + TAPS + _SHARED
"""`add_paths` needs so many zeros at each end of a burst."""
_RAMP = np.arange(WIDE, dtype=np.float32)


def block_length(fastest: float) -> int:
    """The longest block over which a Doppler of `fastest` cycles per sample follows a parabola to −70 dB."""
    return next((block for block in (MAX_BLOCK, 32) if 2 * np.pi * fastest * block <= 0.3), MIN_BLOCK)


def propagate(burst: Array, positions: Array, gains: Array, block: int, phase: float, phase_step: float) -> Array:
    """`add_paths` for all blocks, from complex64 samples that begin at position 0 to complex64 samples."""
    planes, out = (np.zeros((2, count), np.float32) for count in (len(burst) + 2 * PADDING, positions.shape[1] * block))
    planes[0, PADDING:-PADDING], planes[1, PADDING:-PADDING] = burst.real, burst.imag
    first, stop, scratch = 0, positions.shape[1], path_scratch(block)
    add_paths(
        planes,
        -PADDING,
        len(burst) + PADDING,
        positions,
        gains,
        phase,
        phase_step,
        first,
        stop,
        interpolator(),
        scratch,
        out,
        0,
    )
    samples = np.empty(out.shape[1], np.complex64)
    samples.real, samples.imag = out
    return samples


def path_scratch(block: int) -> Array:
    """Room for `add_paths`, which takes the length of a block from it."""
    return np.empty((2, 2, _SHARED + block), np.float32)


@cache
def interpolator() -> Array:
    """The taps for each fraction of a sample."""
    distance = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    window = np.i0(6.8 * np.sqrt(np.maximum(1 - (distance / (TAPS / 2)) ** 2, 0))) / np.i0(6.8)
    return (np.sinc(distance) * window).astype(np.float32)


@inner_kernel
def _run(planes: Array, at: int) -> Any:
    """LANES complex samples from `at` on."""
    return join(load_run(planes, at), load_run(planes, planes.shape[1] + at))


@inner_kernel
def _wide_run(planes: Array, at: int) -> Any:
    return join(load_wide(planes, at), load_wide(planes, planes.shape[1] + at))


@inner_kernel
def _put_run(planes: Array, at: int, samples: Any) -> None:
    store_run(planes, at, samples.real)
    store_run(planes, planes.shape[1] + at, samples.imag)


@inner_kernel
def _add_wide_run(planes: Array, at: int, samples: Any) -> None:
    _put_run(planes, at, _wide_run(planes, at) + samples)


@inner_kernel
def _interpolate(burst: Array, at: int, taps: Array, out: Array, out_at: int) -> None:
    """out[out_at + i] = Σ_k taps[k] · burst[at + i + k], for two runs. Taps that are a run apart share their loads."""
    left = right = _run(burst, at) * 0.0
    for k in range(LANES):
        a, b = _run(burst, at + k), _run(burst, at + k + LANES)
        c, d = _run(burst, at + k + 2 * LANES), _run(burst, at + k + 3 * LANES)
        left += a * taps[k] + b * taps[k + LANES] + c * taps[k + 2 * LANES]
        right += b * taps[k] + c * taps[k + LANES] + d * taps[k + 2 * LANES]
    _put_run(out, out_at, left)
    _put_run(out, out_at + LANES, right)


@inner_kernel
def add_paths(
    burst: Array,
    start: int,
    end: int,
    positions: Array,
    gains: Array,
    phase: float,
    phase_step: float,
    first: int,
    stop: int,
    table: Array,
    scratch: Array,
    out: Array,
    out_at: int,
) -> None:
    """Add exp(j(phase + phase_step·i)) Σ_p gain_p(i) · burst(position_p(i)) for the samples i of some blocks.

    Over a block a delay is fixed, and a gain is a parabola.

    Args:
        burst, start, end: planes, and the positions at which they begin and end, with PADDING zeros inside each.
        positions: of each path at the middle of each block, (paths, blocks).
        gains: at the start and middle of each block and the end of the last, (paths, 2·blocks + 1).
        phase, phase_step: of the carrier, in radians and radians per sample.
        first, stop: the blocks that are wanted.
        table, scratch: from `interpolator` and `path_scratch`.
        out, out_at: planes, and where in them the block `first` begins.
    """
    carrier, delayed, block = scratch[0], scratch[1], scratch.shape[2] - _SHARED
    rotation, step = 1 + 0j, complex(math.cos(phase_step), math.sin(phase_step))
    for i in range(block):
        carrier[0, i], carrier[1, i] = rotation.real, rotation.imag
        rotation *= step
    for b in range(first, stop):
        rotation = complex(math.cos(phase + phase_step * block * b), math.sin(phase + phase_step * block * b))
        made, made_from, target = 0, _SHARED + block, out_at + (b - first) * block
        for path in range(len(positions)):
            fine = math.floor((positions[path, b] - start) * _PHASES + 0.5)
            at, taps = fine // _PHASES - block // 2 - (TAPS // 2 - 1), table[fine % _PHASES]
            if at < _SHARED or at + block + TAPS > end - start:
                continue
            shift = _SHARED + (fine - made) // _PHASES
            if (fine - made) % _PHASES or not 0 <= shift <= _SHARED:
                made, made_from, shift = fine, _SHARED + block, _SHARED
            while made_from > shift:
                made_from -= 2 * LANES
                _interpolate(burst, at + made_from - shift, taps, delayed, made_from)
            # The parabola through the gains at the block's start, middle and end.
            early, middle, late = gains[path, 2 * b], gains[path, 2 * b + 1], gains[path, 2 * b + 2]
            level, slope = middle * rotation, (late - early) * 0.5 * rotation
            curvature = ((late + early) * 0.5 - middle) * rotation
            for i in range(0, block, WIDE):
                across = (load_wide(_RAMP, 0) + np.float32(i - block // 2)) * np.float32(2 / block)
                gain = (across * curvature + slope) * across + level
                _add_wide_run(out, target + i, gain * _wide_run(delayed, shift + i) * _wide_run(carrier, i))


@inner_kernel
def add_filtered(source: Array, at: int, taps: Array, out: Array, start: int, stop: int) -> None:
    """out[start + i] += Σ_k taps[k] · source[at + i − k] up to `stop`, for planes and complex64 taps."""
    for i in range(start, stop, OVERRUN):
        a = b = c = d = _wide_run(out, i) * 0.0
        for k in range(len(taps)):
            j = at + i - start - k
            a += _wide_run(source, j) * taps[k]
            b += _wide_run(source, j + WIDE) * taps[k]
            c += _wide_run(source, j + 2 * WIDE) * taps[k]
            d += _wide_run(source, j + 3 * WIDE) * taps[k]
        _add_wide_run(out, i, a)
        _add_wide_run(out, i + WIDE, b)
        _add_wide_run(out, i + 2 * WIDE, c)
        _add_wide_run(out, i + 3 * WIDE, d)


@inner_kernel
def clear(planes: Array, start: int, count: int) -> None:
    in_phase, quadrature = planes[0][start:], planes[1][start:]
    for i in range(count):
        in_phase[i] = quadrature[i] = 0
