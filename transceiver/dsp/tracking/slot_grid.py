"""The times of the snapshots in memory, and the grid of Doppler lines on which their spectrum is described.

Snapshot k is pilot p of a slot that is `age` periods old. Line q has the steering vector

    A[k, q] = sinc(ν_q) · exp(j2π ν_q t_k) = conj(turns[q mod bins, age]) · within[q, p].

Times are in units of N samples, so Dopplers are in subcarrier spacings. The sinc is the loss from averaging over a
symbol. Lines that are a multiple of the slot rate apart are aliases. They share a bin, and so the sum over the slots.
"""

import math
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, lane_array, load, store

OVERSAMPLING = 6
"""The grid is this many times finer than the snapshots resolve."""


def lane_blocks(*shape: int) -> Array:
    """A zeroed lane array of doubles whose rows have this shape."""
    return lane_array(math.prod(shape), np.float64).reshape(*shape, 2, LANES)


@inner_kernel
def sum_over_slots(values: Array, ages: Array, turns: Array, lines: Array, sums: Array) -> None:
    """The first half of Aᴴ · `values` (blocks, snapshots), for the bins of these `lines`: (blocks, bins, pilots)."""
    bins, pilots = sums.shape[1:3]
    for block in range(len(values)):
        rows, out = values[block], sums[block]
        for i in range(min(len(lines), bins)):
            at = lines[i] % bins if len(lines) < bins else i
            for pilot in range(pilots):
                # Two sums do not wait for each other.
                by_real = by_imag = load(rows, 0) * 0.0
                for slot in range(len(ages)):
                    value, turn = load(rows, slot * pilots + pilot), turns[at, np.uint64(ages[slot])]
                    by_real, by_imag = by_real + value * turn.real, by_imag + value * turn.imag
                store(out, at * pilots + pilot, by_real + by_imag * 1j)


@inner_kernel
def at_line(sums: Array, within: Array, line: int) -> Any:
    """The second half, for one block and one line."""
    first = line % len(sums) * within.shape[1]
    total = load(sums, first) * within[line, 0].conjugate()
    for pilot in range(1, within.shape[1]):
        total += load(sums, first + pilot) * within[line, pilot].conjugate()
    return total


@inner_kernel
def _steering(lines: Array, ages: Array, turns: Array, within: Array, out: Array) -> None:
    for i in range(len(lines)):
        at, pilots = lines[i] % len(turns), within.shape[1]
        for pilot in range(pilots):
            own = within[lines[i], pilot]
            for slot in range(len(ages)):
                out[i, slot * pilots + pilot] = turns[at, ages[slot]].conjugate() * own


class SlotGrid:
    """For up to `slots` slots, `period` apart, with pilots at `pilot_times` and Dopplers within ±`reach`.

    Attributes:
        doppler: of each line.
        ages: of the slots in memory, oldest first. All are under `max_age`.
        evenly_spaced: whether no slot between them is missing.
        times: of their snapshots, from the newest slot's start.
    """

    def __init__(self, slots: int, period: float, pilot_times: Array, reach: float) -> None:
        self.slots, self.period, self.pilot_times, self.pilots = slots, period, pilot_times, len(pilot_times)
        self.bins, self.max_age, self.size = OVERSAMPLING * slots, 3 * slots, slots * len(pilot_times)
        half = math.ceil(reach * period * self.bins)
        self.doppler = np.arange(-half, half + 1) / (period * self.bins)
        self.turns = np.exp(2j * np.pi * np.outer(np.arange(self.bins) - half, np.arange(self.max_age)) / self.bins)
        self.within = np.exp(2j * np.pi * np.outer(self.doppler, pilot_times)) * np.sinc(self.doppler)[:, None]
        self.clear()

    def clear(self) -> None:
        self._place(np.zeros(0, np.int64))

    def advance(self, periods: int) -> bool:
        """Add a slot, so many `periods` after the newest. Returns whether that changes the `ages`."""
        if periods == 1 and self.evenly_spaced and len(self.ages) == self.slots:
            return False
        ages = np.append(self.ages + periods, 0)[-self.slots :]
        self._place(ages[ages < self.max_age])
        return True

    def steering(self, lines: Array) -> Array:
        """Those columns of A, as (lines, snapshots)."""
        _steering(lines, self.ages, self.turns, self.within, out := np.empty((len(lines), len(self.times)), complex))
        return out

    def _place(self, ages: Array) -> None:
        self.ages, self.evenly_spaced = ages, not len(ages) or int(ages[0]) == len(ages) - 1
        self.times = (self.pilot_times - self.period * ages[:, None]).ravel()
