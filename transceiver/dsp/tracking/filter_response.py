"""The response of the radios' filters, which spreads a little of every ray onto the neighbouring taps.

Within one uplink, what a slow ray spreads onto a neighbour's tap passes for part of that neighbour, and biases its gain
and Doppler. The response is the same for all rays in all frames, so it is learned, and taken out before the fit.
"""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.tracking.path_fit import PathFit
from transceiver.dsp.tracking.path_model import DEVIATION, IM, PULSE, RE, TAPS, squared

# The taps on each side of a ray.
_REACH = 4
# The response is a mean over this many fits. One fit shows only a part of its error, so the first ones count for more.
_FITS, _HEAD_START = 16, 2
# The spread's magnitudes add up to at most this. So many rounds then invert it to −70 dB, and it hardly colours the
# noise. The rest of a rougher response is left to the paths' deviations.
_MAX_SPREAD, _ROUNDS = 0.4, 8


@inner_kernel
def _remove(snapshots: Array, spread: Array, out: Array) -> float:
    """(I − S) on each column. Returns the result's energy."""
    total = 0.0
    for tap in range(len(out)):
        row = out[tap]
        for k in range(len(row)):
            row[k] = snapshots[tap, k]
        for source in range(max(tap - _REACH, 0), min(tap + _REACH + 1, len(out))):
            weight, other = spread[_REACH + tap - source], snapshots[source]
            for k in range(len(row)):
                row[k] -= weight * other[k]
        for k in range(len(row)):
            total += squared(row[k])
    return total


@inner_kernel
def _restore(by_tap: Array, spread: Array, out: Array) -> None:
    """Solve (I − S) x = each path's taps, by Gauss and Seidel's iteration."""
    count, width = out.shape
    for _ in range(_ROUNDS):
        for tap in range(width):
            for i in range(count):
                total = by_tap[TAPS, i, tap]
                for source in range(max(tap - _REACH, 0), min(tap + _REACH + 1, width)):
                    total += spread[_REACH + tap - source] * out[i, source]
                out[i, tap] = total


@inner_kernel
def _learn(paths: Array, width: int, by_tap: Array, rate: float, spread: Array) -> None:
    """Add `rate` times the filter that best turns each path's pulse into its deviations."""
    total, magnitudes = 1e-30, 0.0
    for i in range(len(paths)):
        total += paths[i, RE] ** 2 + paths[i, IM] ** 2
    for i in range(len(paths)):
        weight = rate / total * complex(paths[i, RE], -paths[i, IM])
        for tap in range(width):
            for source in range(max(tap - _REACH, 0), min(tap + _REACH + 1, width)):
                spread[_REACH + tap - source] += weight * by_tap[PULSE, i, source].real * by_tap[DEVIATION, i, tap]
    for value in spread:
        magnitudes += math.sqrt(squared(value))
    for i in range(len(spread)):
        spread[i] *= 1 / max(magnitudes / _MAX_SPREAD, 1.0)


class FilterResponse:
    """A filter on the taps that is close to 1. It is kept as its inverse, I − S."""

    def __init__(self) -> None:
        self._spread, self._fits = np.zeros(2 * _REACH + 1, complex), 0
        # Load now the kernels that a frame of fading does not call.
        nothing = np.zeros((TAPS + 1, 0, 0), complex)
        _restore(nothing, self._spread, nothing[0])
        _learn(np.zeros((0, 4)), 0, nothing, 0.0, self._spread)

    def removed_from(self, snapshots: Array) -> tuple[Array, float]:
        """`snapshots` (width, pilots) as ideal radios would give them, and their energy then."""
        out = np.empty(snapshots.shape, complex)
        return out, _remove(snapshots, self._spread, out)

    def applied_to(self, fit: PathFit) -> Array:
        """Each path's taps at time 0 (paths, width), as these radios give them."""
        _restore(fit.state.by_tap, self._spread, out := np.zeros((len(fit.paths), fit.width), complex))
        return out

    def learn(self, fit: PathFit) -> None:
        """From a fit of resolved paths to taps that the response was removed from."""
        self._fits += 1
        rate = max((1 + _HEAD_START) / (self._fits + _HEAD_START), 1 / _FITS)
        _learn(fit.paths, fit.width, fit.state.by_tap, rate, self._spread)
