"""How far a fit of `path_model` can be trusted: the error of its prediction, its evidence, and its prior's misfit."""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.tracking.path_model import (
    DELAY,
    DEVIATION,
    DEVIATION_COVARIANCE,
    DOPPLER,
    IM,
    MATCHED,
    PULSE,
    PULSE_SLOPE,
    RE,
    SPARE,
    TAPS,
    invert,
    phasor_of,
    squared,
)

# The scales of the deviations' prior among which each tap chooses, when the paths are weighed against fading.
_TAP_SCALES = 4.0 ** np.arange(-5, 2)


@inner_kernel
def _pilots(by_pair: Array) -> float:
    """How many there are, which is a phasor's energy."""
    return by_pair[0, 0, 0].real


@inner_kernel
def _jacobian(paths: Array, covariance: Array, time: float, by_tap: Array, by_pair: Array, out: Array) -> float:
    """The derivatives of the taps at `time` by each parameter, less what the deviations compensate, and then the taps.

    Returns the variance that the deviations themselves give each tap.
    """
    count, width, deviation_var = len(paths), out.shape[1], 0.0
    phasors, weights, channel = by_pair[SPARE, 0], by_pair[SPARE, 1], out[4 * len(paths)]
    for tap in range(width):
        channel[tap] = 0
    for i in range(count):
        phasors[i] = phasor_of(paths[i, DOPPLER] * time)
    for j in range(count):
        weights[j] = 0
        for i in range(count):
            weights[j] += phasors[i] * by_pair[DEVIATION_COVARIANCE, i, j]
        deviation_var += (weights[j] * phasors[j].conjugate()).real
    for i in range(count):
        gain, level, slope = complex(paths[i, RE], paths[i, IM]), phasors[i], time * phasors[i]
        for j in range(count):
            level, slope = level - weights[j] * by_pair[0, j, i], slope - weights[j] * by_pair[1, j, i]
        # The linearised error has no limit, but a path with the wrong phase costs only twice its power.
        slope *= 1 / math.sqrt(1 + (2 * np.pi * time) ** 2 * covariance[4 * i + DOPPLER, 4 * i + DOPPLER] / 2)
        for tap in range(width):
            out[4 * i + RE, tap] = level * by_tap[PULSE, i, tap]
            out[4 * i + IM, tap] = 1j * out[4 * i + RE, tap]
            out[4 * i + DELAY, tap] = level * gain * by_tap[PULSE_SLOPE, i, tap]
            out[4 * i + DOPPLER, tap] = 2j * np.pi * slope * gain * by_tap[PULSE, i, tap]
            channel[tap] += phasors[i] * by_tap[TAPS, i, tap]
    return deviation_var


@inner_kernel
def expected_error(
    paths: Array, covariance: Array, residual: float, by_tap: Array, by_pair: Array, horizon: Array, jacobian: Array
) -> float:
    """The mean error power at the `horizon` times, less the common phase that the UE removes.

    `jacobian` is room for (4·paths + 1, width).
    """
    channel, width, error, total = jacobian[len(covariance)], jacobian.shape[1], 0.0, 1e-30
    for time in horizon:
        error += width * _jacobian(paths, covariance, time, by_tap, by_pair, jacobian)
        channel_power = 1e-30
        for tap in range(width):
            channel_power += squared(channel[tap])
        total += channel_power
        for a in range(len(covariance)):
            common = 0.0
            for tap in range(width):
                common += (jacobian[a, tap] * channel[tap].conjugate()).imag / channel_power
            for tap in range(width):
                jacobian[a, tap] -= 1j * common * channel[tap]
            for b in range(a + 1):
                overlap = 0.0
                for tap in range(width):
                    overlap += (jacobian[a, tap] * jacobian[b, tap].conjugate()).real
                error += (1 + (a != b)) * covariance[a, b] * overlap
    unexplained = residual / _pilots(by_pair) - width
    return min(max(error, 0.0), 2 * total) / len(horizon) + max(unexplained, 0.0)


@inner_kernel
def evidence(paths: Array, misfit: float, mismatch: float, by_tap: Array, by_pair: Array, best: Array) -> float:
    """Laplace's approximation: the misfit, and a penalty for the deviations and for each path's parameters.

    The diffuse model chooses each tap's power, so here each tap chooses a scale for its deviations' prior. `best` is
    room for a number on each tap.
    """
    count, inverse, total = len(paths), by_pair[SPARE], -misfit
    for index in range(len(_TAP_SCALES)):
        prior_volume = 1.0
        for i in range(count):
            prior = _TAP_SCALES[index] * (mismatch * (paths[i, RE] ** 2 + paths[i, IM] ** 2) + 1e-9)
            for j in range(count):
                inverse[i, j] = by_pair[0, i, j]
            inverse[i, i] += 1 / prior
            prior_volume *= prior
        penalty = math.log(invert(inverse, count) * prior_volume)
        for tap in range(len(best)):
            gain = -penalty
            for i in range(count):
                for j in range(count):
                    gain += (by_tap[MATCHED, i, tap].conjugate() * inverse[i, j] * by_tap[MATCHED, j, tap]).real
            best[tap] = max(best[tap], gain) if index else gain
    for tap in range(len(best)):
        total += best[tap]
        for i in range(count):
            total -= (by_tap[MATCHED, i, tap].conjugate() * by_tap[DEVIATION, i, tap]).real
    for i in range(count):
        total -= 2 * math.log(1 + _pilots(by_pair) * (paths[i, RE] ** 2 + paths[i, IM] ** 2)) + 6
    return total if abs(total) < np.inf else -np.inf


@inner_kernel
def mismatch_ratio(
    paths: Array, width: int, by_tap: Array, by_pair: Array, mismatch: float, span: float, by_delay: bool
) -> float:
    """The deviations' energy over what their prior expects: MacKay's update. 1 if this frame cannot tell."""
    lowest, highest, unresolved = np.inf, -np.inf, False
    for i in range(len(paths)):
        for j in range(i):
            doppler_bins = abs(paths[i, DOPPLER] - paths[j, DOPPLER]) * span
            unresolved |= doppler_bins < 1
            if doppler_bins < 0.1 and abs(paths[i, DELAY] - paths[j, DELAY]) < 1.6:
                lowest, highest = min(lowest, paths[i, DOPPLER]), max(highest, paths[i, DOPPLER])
    # Several rays were each split in two, so the prior on pulse mismatch is too tight. Raise it.
    if (highest - lowest) * span > 1:
        return 4.0
    # Otherwise, paths of nearly one Doppler and their deviations can be told apart only `by_delay`.
    if (unresolved and not by_delay) or len(paths) == 1:
        return 1.0
    observed = expected = 0.1
    for i in range(len(paths)):
        prior = mismatch * (paths[i, RE] ** 2 + paths[i, IM] ** 2) + 1e-9
        expected += max(width - 1.5, 0.0) * max(1 - by_pair[DEVIATION_COVARIANCE, i, i].real / prior, 0.0)
        for tap in range(width):
            observed += squared(by_tap[DEVIATION, i, tap]) / prior
    return observed / expected
