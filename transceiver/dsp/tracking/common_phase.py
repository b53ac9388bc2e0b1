"""Takes a phase that all taps share, and that curves over the uplink, out of the snapshots (width, pilots).

The oscillators' phase walk or drift gives one, and so does a train that passes a mast. It would be fitted as more rays.
"""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.tracking.path_model import IM, PULSE, RE, phasor_of, squared

# A slow channel keeps this share of its power in one shape, which turns by under half a cycle over the uplink. Its
# phase walk is removed if it is this many times stronger than the same curves in its amplitude.
_SLOW_SHARE, _WALK_RATIO = 0.9, 2.0


def smooth_curves(times: Array, count: int) -> Array:
    """Orthonormal polynomials (count, times) from the square on. They have no part along a straight line."""
    return np.linalg.qr(np.vander(times, 2 + count, increasing=True))[0][:, 2:].T.copy()


@inner_kernel
def _along_curves(curves: Array, values: Array, out: Array) -> float:
    """The part of `values` that the `curves` span, and its energy."""
    total = 0.0
    for k in range(len(out)):
        out[k] = 0
    for curve in curves:
        weight = 0.0
        for k in range(len(out)):
            weight += curve[k] * values[k]
        for k in range(len(out)):
            out[k] += weight * curve[k]
        total += weight * weight
    return total


@inner_kernel
def _derotate(snapshots: Array, phase: Array, out: Array) -> None:
    for k in range(len(phase)):
        phasor = phasor_of(phase[k] / (-2 * np.pi))
        for tap in range(len(out)):
            out[tap, k] = snapshots[tap, k] * phasor


@inner_kernel
def remove_phase_walk(snapshots: Array, curves: Array, work: Array) -> None:
    """In place, and only from a slow channel. A true ray moves the amplitude as much as the phase, and is left in.

    `work` is room for (3, pilots).
    """
    pilots, phase, amplitude, walk = snapshots.shape[1], work[0], work[1], work[2]
    total = shape_energy = common_energy = 0.0
    for k in range(pilots):
        common = 0j
        for tap in range(len(snapshots)):
            common += snapshots[tap, k] * snapshots[tap, pilots // 2].conjugate()
            total += squared(snapshots[tap, k])
        if not common.real > 0:
            return
        phase[k], amplitude[k] = math.atan2(common.imag, common.real), math.log(squared(common)) / 2
        common_energy, shape_energy = common_energy + squared(common), common.real if k == pilots // 2 else shape_energy
    in_amplitude = _along_curves(curves, amplitude, walk)
    in_phase = _along_curves(curves, phase, walk)
    if common_energy > _SLOW_SHARE * shape_energy * total and in_phase > _WALK_RATIO * in_amplitude:
        _derotate(snapshots, walk, snapshots)


@inner_kernel
def straighten(
    snapshots: Array, paths: Array, share: float, phasors: Array, by_tap: Array, curves: Array, work: Array, out: Array
) -> None:
    """Take out the curved part of their phase against those `paths` with over this `share` of the power."""
    least = 0.0
    for i in range(len(paths)):
        least += share * (paths[i, RE] ** 2 + paths[i, IM] ** 2)
    for k in range(snapshots.shape[1]):
        common = 0j
        for i in range(len(paths)):
            gain, matched = complex(paths[i, RE], paths[i, IM]), 0j
            for tap in range(len(snapshots) if squared(gain) > least else 0):
                matched += snapshots[tap, k] * by_tap[PULSE, i, tap].conjugate()
            common += matched * (gain * phasors[i, k]).conjugate()
        work[0, k] = math.atan2(common.imag, common.real)
    _along_curves(curves, work[0], work[1])
    _derotate(snapshots, work[1], out)
