"""The random walk of an oscillator's phase, which depends on the seed and the time alone."""

import math
from functools import lru_cache

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.emulator.noise import generator

_STEPS_PER_MS = 64
# A bridge of level 0 lasts 64 ms, and one of the top level 139 years.
_BRIDGE_STEPS, _TOP_LEVEL = 4096, 3


class PhaseWalk:
    """A Wiener process that is 0 at time 0, and whose change over t ms has an RMS of `deg_per_sqrt_ms`·√t.

    It is a tree of Brownian bridges: each fills in one step of the level above. So any time can be read at once,
    without the times before it. Between the steps of the lowest level the phase is linear.
    """

    def __init__(self, deg_per_sqrt_ms: float, seed: int, label: str) -> None:
        self._step_rad, self._seed, self._label = math.radians(deg_per_sqrt_ms) / _STEPS_PER_MS**0.5, seed, label

    def add(self, start_s: float, step_s: float, sign: float, out: Array) -> None:
        """Add the phase at start_s + i·step_s to out[i], in radians, with this sign. `step_s` is positive."""
        start, step, done = start_s * (1000 * _STEPS_PER_MS), step_s * (1000 * _STEPS_PER_MS), 0
        while done < len(out):
            index, position = divmod(start + done * step, _BRIDGE_STEPS)
            bridge = _bridge(self._seed, self._label, 0, int(index))
            done = _add_interpolated(bridge, position, step, sign * self._step_rad, done, out)


@inner_kernel
def _add_interpolated(bridge: Array, start: float, step: float, scale: float, first: int, out: Array) -> int:
    """From out[first] on, as far as the bridge goes. Returns the index at which it stopped."""
    for i in range(first, len(out)):
        position = start + (i - first) * step
        if position > _BRIDGE_STEPS:
            return i
        whole = min(int(position), _BRIDGE_STEPS - 1)
        out[i] += scale * (bridge[whole] + (position - whole) * (bridge[whole + 1] - bridge[whole]))
    return len(out)


@lru_cache(32)
def _bridge(seed: int, label: str, level: int, index: int) -> Array:
    """The walk at each step of one bridge, with both its ends. A step of level 0 has variance 1."""
    start = end = 0.0
    if level < _TOP_LEVEL:
        parent, step = divmod(index, _BRIDGE_STEPS)
        start, end = _bridge(seed, label, level + 1, parent)[step : step + 2]
    steps = generator(seed, f"{label}/{level}", index).normal(0, _BRIDGE_STEPS ** (level / 2), _BRIDGE_STEPS)
    _walk(start, end, steps, walk := np.empty(_BRIDGE_STEPS + 1))
    return walk


@inner_kernel
def _walk(start: float, end: float, steps: Array, out: Array) -> None:
    """From `start` by these `steps`, each of which takes an equal share of what it lacks to get to the `end`."""
    out[0], lacking = start, end - start
    for i in range(len(steps)):
        lacking -= steps[i]
    for i in range(len(steps)):
        out[i + 1] = out[i] + (steps[i] + lacking / len(steps))
