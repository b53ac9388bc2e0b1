"""What a downlink slot's sync symbols show once they have been found: fine timing, frequency, phase and amplitude."""

import math
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel

EARLY_LATE = 0.02
"""The early and late sampling offset of the timing detector, in samples."""


class Lock(NamedTuple):
    """What one slot's sync symbols show. Times are in AFDM samples from its start.

    Attributes:
        found: whether they stand out from the noise. If not, the rest means nothing.
        position: of its first sample, in radio samples after the baseband's first.
        frequency: in cycles per AFDM sample.
        time, phase: the middle of the sync symbols, and the phase there.
        error_power: their error vector's power, over theirs.
        half_turn: how far their phase turns from the first half of a symbol to the second, as a phasor.
    """

    found: bool
    position: float
    frequency: float
    time: float
    phase: float
    amplitude: float
    error_power: float
    half_turn: complex


LOCK_RECORD = np.dtype(list(Lock.__annotations__.items()), align=True)
"""A `Lock` as the kernels fill it in."""


@inner_kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner_kernel
def _angle(value: complex) -> float:
    return math.atan2(value.imag, value.real)


@inner_kernel
def _gain(row: Array, known: Array, begin: int, end: int) -> complex:
    """The mean of row · conj(known) from `begin` to `end`."""
    total = np.complex64(0)
    for i in range(begin, end):
        total += row[np.uint64(i)] * known[np.uint64(i)].conjugate()
    return complex(total.real / (end - begin), total.imag / (end - begin))


@inner_kernel
def timing_step(early: Array, late: Array, known: Array) -> float:
    """A Gauss-Newton step to the least error power, from the sync symbols taken a little early and a little late.

    The correlation's peak would not do: with fractional delays the band's edges bias it.
    """
    gradient, curvature, n = 0.0, 1e-30, known.shape[1]
    for k in range(len(known)):
        early_gain, late_gain = _gain(early[k], known[k], 0, n), _gain(late[k], known[k], 0, n)
        gain_change, gain_sum = np.complex64(late_gain - early_gain), np.complex64(late_gain + early_gain)
        along = squared = np.float32(0)
        for i in range(n):
            change = late[k, i] - early[k, i] - gain_change * known[k, i]
            error = late[k, i] + early[k, i] - gain_sum * known[k, i]
            along += change.real * error.real + change.imag * error.imag
            squared += change.real * change.real + change.imag * change.imag
        gradient, curvature = gradient + float(along), curvature + float(squared)
    return min(max(-EARLY_LATE * gradient / curvature, -0.3), 0.3)


@inner_kernel
def fit_lock(rows: Array, known: Array, starts: Array, frequency: float, gains: Array, lock: Any) -> float:
    """Fit a phase ramp to the sync symbols `rows`, of which `known` is what they should be at `frequency`.

    It fills in `lock`, but for its position, and returns its score. `gains` is room for one complex number a symbol.
    """
    (count, n), half = known.shape, known.shape[1] // 2
    total, turn, amplitude, energy, weight, middle, time = 0j, 0j, 0.0, 1e-300, 1e-30, 0.0, n / 2
    for k in range(count):
        gains[k] = gain = _gain(rows[k], known[k], 0, n)
        turn += _gain(rows[k], known[k], half, 2 * half) * _gain(rows[k], known[k], 0, half).conjugate()
        energy += _gain(rows[k], rows[k], 0, n).real * n
        total, amplitude, time = total + gain, amplitude + math.sqrt(_power(gain)) / count, time + starts[k] / count
        weight, middle = weight + _power(gain), middle + _power(gain) * starts[k]
    middle /= weight
    mean_angle, moment, time_spread = 0.0, 0.0, 1e-30
    for k in range(count):
        angle, from_middle = _power(gains[k]) * _angle(gains[k] * total.conjugate()), starts[k] - middle
        mean_angle += angle / weight
        moment += angle * from_middle
        time_spread += _power(gains[k]) * from_middle * from_middle
    slope = moment / time_spread
    lock.frequency, lock.time, lock.amplitude, lock.half_turn = frequency + slope / (2 * np.pi), time, amplitude, turn
    # Each gain is the mean over its symbol, so its phase belongs to the symbol's middle.
    lock.phase = _angle(total) + mean_angle - slope * (middle + n / 2) + 2 * np.pi * lock.frequency * time
    lock.error_power = max(energy / (weight * n) - 1, 0.0)
    return _power(total) * n * n / energy


@inner_kernel
def share_frequency(locks: Array, half_symbol: int, period: int) -> None:
    """Give one frequency to slots that are `period` samples apart, and have too few sync symbols to show it alone.

    The turn within each sync symbol gives it roughly. The turn from slot to slot is far more precise, and is used if
    the first leaves no doubt about its whole cycles.
    """
    turn, step, steps, scatter = 0j, 0j, 0, 0.0
    for slot in range(len(locks)):
        if locks[slot].found:
            turn += locks[slot].half_turn
            if slot and locks[slot - 1].found:
                size, angle = (
                    locks[slot].amplitude * locks[slot - 1].amplitude,
                    locks[slot].phase - locks[slot - 1].phase,
                )
                step, steps = step + complex(size * math.cos(angle), size * math.sin(angle)), steps + 1
    for slot in range(len(locks)):
        if locks[slot].found:
            across = (locks[slot].half_turn * turn.conjugate()).imag
            scatter += across * across
    per_radian = 1 / (2 * np.pi * half_symbol)
    frequency, uncertainty = _angle(turn) * per_radian, per_radian * math.sqrt(scatter) / (_power(turn) + 1e-300)
    if steps >= 3 and uncertainty * period <= 0.2:
        fine = _angle(step) / (2 * np.pi)
        frequency = (fine + math.floor(frequency * period - fine + 0.5)) / period
    for slot in range(len(locks)):
        locks[slot].frequency = frequency
