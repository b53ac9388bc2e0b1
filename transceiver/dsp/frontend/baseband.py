"""The receive filter: from a radio's stream to AFDM samples. Its units are those of `pulse`."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array, by_antenna, energy
from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.pulse import PHASES, carrier, mix, root_pulse
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, lane, load_run


@kernel
def _decimate(source: Array, table: Array, origin: float, starts: Array, step: float, count: int) -> Array:
    """out[r, i] = the dot product of `source` from origin + (starts[r] + i)·step on with that phase's row.

    Each tap is in its row twice, for I and for Q. Past the ends of `source` the result is 0.
    """
    row_length, out = table.shape[1], np.empty((len(starts), count), np.complex64)
    for r in range(len(starts)):
        for i in range(count):
            subsample = int((origin + (starts[r] + i) * step) * PHASES + 0.5)
            at, row = subsample // PHASES * 2, subsample % PHASES * row_length
            if at < 0 or at + row_length > len(source):
                out[r, i] = 0
                continue
            even = load_run(source, at) * load_run(table, row)
            odd = load_run(source, at + LANES) * load_run(table, row + LANES)
            for k in range(2 * LANES, row_length, 2 * LANES):
                even += load_run(source, at + k) * load_run(table, row + k)
                odd += load_run(source, at + k + LANES) * load_run(table, row + k + LANES)
            total = even + odd
            real = lane(total, 0) + lane(total, 2) + lane(total, 4) + lane(total, 6)
            out[r, i] = complex(real, lane(total, 1) + lane(total, 3) + lane(total, 5) + lane(total, 7))
    return out


@cache
def _matched_filter(oversampling: int) -> Array:
    taps = -(-2 * PULSE_REACH * oversampling // LANES) * LANES
    offsets = np.arange(PHASES)[:, None] / PHASES + taps // 2 - 1 - np.arange(taps)
    return np.repeat(root_pulse(PULSE_REACH)(offsets / oversampling).real / oversampling, 2, axis=1).astype(np.float32)


class Baseband:
    """A segment of the radio's stream after the matched filter, which undoes `Shaper` with a gain of 1.

    Args:
        samples: the radio's samples, complex64, (count,) or (antennas, count). What it returns has that axis too.
        first: the position of samples[0].
        oversampling: radio samples per AFDM sample.
        frequency: where the signal is; it is shifted to 0.
        stretch: the sender's sample period over the receiver's.
        phase: of the carrier at position 0, in cycles.
    """

    def __init__(
        self, samples: Array, first: int, oversampling: int, frequency: float, stretch: float = 1.0, phase: float = 0.0
    ) -> None:
        gain, self._has_antennas = carrier(frequency, first, phase).conjugate(), samples.ndim > 1
        self._streams = [mix(each.view(np.float32), -frequency, gain) for each in by_antenna(samples)]
        self._table = _matched_filter(oversampling)
        self.first, self.end = first, first + samples.shape[-1]
        self.spacing = oversampling * stretch

    def rows(self, origin: float, starts: ArrayLike, count: int) -> Array:
        """`count` AFDM samples from each of `starts`, in AFDM samples after position `origin`."""
        index = float(origin - self.first - (self._table.shape[1] // 4 - 1))
        times = np.asarray(starts, np.float64)
        rows = [_decimate(stream, self._table, index, times, self.spacing, count) for stream in self._streams]
        return np.stack(rows) if self._has_antennas else rows[0]

    def mean_power(self, origin: float, start: float, count: int) -> float:
        """The mean power of one such row, at one antenna."""
        return energy(self.rows(origin, [start], count)) / (count * len(self._streams))
