"""Prediction from fitted paths: their taps, and the error that their uncertainty gives."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.tracking.path_model import DELAY, DOPPLER, IM, RE, State


@kernel
def line_taps(state: State) -> Array:
    """Each path's taps at time 0, (paths, width)."""
    taps = state.deviations.copy()
    for i in range(taps.shape[0]):
        for tap in range(taps.shape[1]):
            taps[i, tap] += complex(state.paths[i, RE], state.paths[i, IM]) * state.pulses[0, i, tap]
    return taps


@kernel
def _jacobian(state: State, covariance: Array, times: Array, time: float, phasors: Array) -> tuple[Array, float]:
    """The derivatives of the taps at `time` by each parameter, less what the deviations compensate.

    Also returns the variance that the deviations themselves give each tap.
    """
    count, width = state.deviations.shape
    smoother, deviation_var = np.zeros(len(times), np.complex128), 0.0
    for j in range(count):
        weight = 0j
        for i in range(count):
            weight += phasors[i] * state.deviation_covariance[i, j]
        deviation_var += (weight * phasors[j].conjugate()).real
        for k in range(len(times)):
            smoother[k] += weight * state.phasors[j, k].conjugate()
    jacobian = np.empty((4 * count, width), np.complex128)
    for i in range(count):
        gain, level, slope = complex(state.paths[i, RE], state.paths[i, IM]), phasors[i], time * phasors[i]
        for k in range(len(times)):
            level -= smoother[k] * state.phasors[i, k]
            slope -= smoother[k] * state.phasors[i, k] * times[k]
        # The linearised error has no limit, but a path with the wrong phase costs only twice its power.
        slope /= np.sqrt(1 + (2 * np.pi * time) ** 2 * covariance[4 * i + DOPPLER, 4 * i + DOPPLER] / 2)
        for tap in range(width):
            jacobian[4 * i + RE, tap] = level * state.pulses[0, i, tap]
            jacobian[4 * i + IM, tap] = 1j * level * state.pulses[0, i, tap]
            jacobian[4 * i + DELAY, tap] = level * gain * state.pulses[1, i, tap]
            jacobian[4 * i + DOPPLER, tap] = 2j * np.pi * slope * gain * state.pulses[0, i, tap]
    return jacobian, deviation_var


@kernel
def expected_error(state: State, covariance: Array, times: Array, horizon: Array) -> float:
    """The mean error power at the `horizon` times, less the common phase that the UE removes."""
    (count, width), taps = state.deviations.shape, line_taps(state)
    phasors, error, total = np.empty(count, np.complex128), 0.0, 1e-30
    for time in horizon:
        channel, channel_power = np.zeros(width, np.complex128), 1e-30
        for i in range(count):
            phasors[i] = np.exp(2j * np.pi * state.paths[i, DOPPLER] * time)
            for tap in range(width):
                channel[tap] += phasors[i] * taps[i, tap]
        for tap in range(width):
            channel_power += channel[tap].real ** 2 + channel[tap].imag ** 2
        jacobian, deviation_var = _jacobian(state, covariance, times, time, phasors)
        error, total = error + width * deviation_var, total + channel_power
        for a in range(4 * count):
            common = 0.0
            for tap in range(width):
                common += (jacobian[a, tap] * channel[tap].conjugate()).imag / channel_power
            for tap in range(width):
                jacobian[a, tap] -= 1j * common * channel[tap]
            for b in range(a + 1):
                for tap in range(width):
                    error += (1 + (a != b)) * covariance[a, b] * (jacobian[a, tap] * jacobian[b, tap].conjugate()).real
    unexplained = -1.0 * width
    for k in range(len(times)):
        for tap in range(width):
            unexplained += (state.residual[k, tap].real ** 2 + state.residual[k, tap].imag ** 2) / len(times)
    return min(max(error, 0.0), 2 * total) / len(horizon) + max(unexplained, 0.0)
