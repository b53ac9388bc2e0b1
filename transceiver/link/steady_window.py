"""Where the BS cuts its uplink slots when a tracker has to see one channel in all of them."""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel

# The sampling phase and the window's place are means over the slots of this many samples, and over no fewer than this.
_PHASE_SAMPLES, _PLACE_SAMPLES, _MIN_SLOTS = 250_000, 60_000, 16
# For the first slots the window goes straight to those means.
_FREE_SLOTS = 16
# After that the sampling phase moves by at most this share of the time that passes, which a tracker can follow.
_SLEW = 2e-6
# The window moves by whole taps when the paths are this many from its middle.
_TOLERATED = 1.5
_WINDOW = np.dtype([("start", float), ("moved", int), ("slots", int), ("place", float), ("phase", complex)])


def new_window() -> Array:
    """One record. Its `start` is where to cut, in AFDM samples from a slot's nominal start.

    `moved` is by how many whole taps that has been moved later. Zeros begin it afresh.
    """
    return np.zeros(1, _WINDOW)


@inner_kernel
def follow(window: Array, period: int, best: float, farthest: float) -> tuple[float, int]:
    """Take the position at which one slot by itself would `best` be cut, `period` after the last.

    Returns the window's `start` and `moved`. It begins afresh for a slot that is beyond the `farthest` from it: the
    stream has slipped, so the slots before say nothing of where to cut.
    """
    own, angle, step = window[0], 2 * math.pi * best, _SLEW * period
    if abs(best - own.start) > farthest:
        own.start, own.moved, own.slots, own.place, own.phase = 0.0, 0, 0, 0.0, 0j
    own.slots += 1
    phasor = complex(math.cos(angle), math.sin(angle))
    own.phase += (phasor - own.phase) * (1 / min(own.slots, max(_PHASE_SAMPLES // period, _MIN_SLOTS)))
    own.place += (best - own.place) / min(own.slots, max(_PLACE_SAMPLES // period, _MIN_SLOTS))
    error = math.atan2(own.phase.imag, own.phase.real) / (2 * math.pi) - own.start
    error -= np.rint(error)
    own.start += error if own.slots <= _FREE_SLOTS else min(max(error, -step), step)
    if abs(own.place - own.start) > _TOLERATED:
        taps = round(own.place - own.start)
        own.start, own.moved = own.start + taps, own.moved + taps
    return own.start, own.moved
