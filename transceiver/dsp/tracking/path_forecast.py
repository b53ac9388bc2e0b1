"""What fitted paths say about the future: their taps, and the error that their uncertainty gives."""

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
            taps[i, tap] += complex(state.paths[i, RE], state.paths[i, IM]) * state.shapes[0, i, tap]
    return taps


@kernel
def _moves(state: State, covariance: Array, times: Array, time: float, turns: Array) -> tuple[Array, float]:
    """How the taps at `time` move with each parameter, once the deviations have made up what they can.

    Also returns the variance that the deviations themselves give each tap.
    """
    count, width = state.deviations.shape
    through, own = np.zeros(len(times), np.complex128), 0.0
    for j in range(count):
        weight = 0j
        for i in range(count):
            weight += turns[i] * state.deviation_covariance[i, j]
        own += (weight * turns[j].conjugate()).real
        for k in range(len(times)):
            through[k] += weight * state.turns[j, k].conjugate()
    moves = np.empty((4 * count, width), np.complex128)
    for i in range(count):
        gain, level, slope = complex(state.paths[i, RE], state.paths[i, IM]), turns[i], time * turns[i]
        for k in range(len(times)):
            level -= through[k] * state.turns[i, k]
            slope -= through[k] * state.turns[i, k] * times[k]
        # The linearised error has no limit, but a path with the wrong phase costs only twice its power.
        slope /= np.sqrt(1 + (2 * np.pi * time) ** 2 * covariance[4 * i + DOPPLER, 4 * i + DOPPLER] / 2)
        for tap in range(width):
            moves[4 * i + RE, tap] = level * state.shapes[0, i, tap]
            moves[4 * i + IM, tap] = 1j * level * state.shapes[0, i, tap]
            moves[4 * i + DELAY, tap] = level * gain * state.shapes[1, i, tap]
            moves[4 * i + DOPPLER, tap] = 2j * np.pi * slope * gain * state.shapes[0, i, tap]
    return moves, own


@kernel
def expected_error(state: State, covariance: Array, times: Array, horizon: Array) -> float:
    """The mean error power at the `horizon` times, less the common phase that the UE removes."""
    (count, width), taps = state.deviations.shape, line_taps(state)
    turns, error, total = np.empty(count, np.complex128), 0.0, 1e-30
    for time in horizon:
        channel, size = np.zeros(width, np.complex128), 1e-30
        for i in range(count):
            turns[i] = np.exp(2j * np.pi * state.paths[i, DOPPLER] * time)
            for tap in range(width):
                channel[tap] += turns[i] * taps[i, tap]
        for tap in range(width):
            size += channel[tap].real ** 2 + channel[tap].imag ** 2
        moves, own = _moves(state, covariance, times, time, turns)
        error, total = error + width * own, total + size
        for a in range(4 * count):
            common = 0.0
            for tap in range(width):
                common += (moves[a, tap] * channel[tap].conjugate()).imag / size
            for tap in range(width):
                moves[a, tap] -= 1j * common * channel[tap]
            for b in range(a + 1):
                for tap in range(width):
                    error += (1 + (a != b)) * covariance[a, b] * (moves[a, tap] * moves[b, tap].conjugate()).real
    unexplained = -1.0 * width
    for k in range(len(times)):
        for tap in range(width):
            unexplained += (state.residual[k, tap].real ** 2 + state.residual[k, tap].imag ** 2) / len(times)
    return min(max(error, 0.0), 2 * total) / len(horizon) + max(unexplained, 0.0)
