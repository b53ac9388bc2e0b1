"""The receive filter: from a radio's stream to AFDM samples. Its units are those of `pulse`.

It is a polyphase decimator. The stream is mixed down once and dealt into one branch for each radio sample of an AFDM
sample. Adjacent outputs then come from adjacent samples of each branch, so they share the SIMD lanes and every tap.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array, by_antenna, energy
from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.pulse import PHASES, root_pulse
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.simd import LANES, lane, load_run, store_run

# The outputs of one pass over the taps: eight vectors of I and Q, so that no addition waits for the one before.
_PASS = 4 * LANES
# They share one sampling phase. A pass is cut short before the sender's clock drifts by this many AFDM samples in it.
_MAX_DRIFT = 6e-4
_RAMP = 64


@kernel
def mixed_branches(samples: Array, oversampling: int, frequency: float, phase: float) -> Array:
    """out[antenna, b, m] = samples[antenna, i] · exp(−j2π(frequency · i + phase)), for i = m · oversampling + b.

    Zeros follow, for a last pass to read.
    """
    count = samples.shape[1]
    blocks = (count // oversampling + _PASS) // _RAMP + 1
    out = np.empty((len(samples), oversampling, blocks * _RAMP), np.complex64)
    # As whole numbers, I and Q are moved together.
    source, dealt = samples.view(np.int64), out.view(np.int64)
    ramp = np.empty(_RAMP, np.complex64)
    per_sample = complex(math.cos(2 * np.pi * frequency), -math.sin(2 * np.pi * frequency))
    per_column = per_block = 1 + 0j
    for _ in range(oversampling):
        per_column *= per_sample
    for m in range(_RAMP):
        ramp[m], per_block = per_block, per_block * per_column
    for antenna in range(len(samples)):
        at_block = complex(math.cos(2 * np.pi * phase), -math.sin(2 * np.pi * phase))
        for column in range(0, blocks * _RAMP, _RAMP):
            at_branch = at_block
            for b in range(oversampling):
                first, gain = column * oversampling + b, np.complex64(at_branch)
                filled = min(max(count - first + oversampling - 1, 0) // oversampling, _RAMP)
                for m in range(filled):
                    dealt[antenna, b, np.uint64(column + m)] = source[antenna, np.uint64(first + m * oversampling)]
                for m in range(filled, _RAMP):
                    dealt[antenna, b, np.uint64(column + m)] = 0
                for m in range(_RAMP):
                    out[antenna, b, np.uint64(column + m)] *= gain * ramp[m]
                at_branch *= per_sample
            at_block *= per_block
    return out


@inner_kernel
def filter_row(branches: Array, taps: Array, count: int, position: float, spacing: float, out: Array) -> None:
    """out[i] = the matched filter's output at `position` + i · `spacing`, or 0 where it reaches past the samples.

    Args:
        branches: one antenna's of `Baseband.branches`.
        taps: `Baseband.taps`.
        count: `Baseband.count`.
        position: in radio samples after `Baseband.first`.
        spacing: `Baseband.spacing`.
        out: complex64, contiguous.
    """
    (oversampling, columns), span = branches.shape, taps.shape[1]
    source, target = branches.view(np.float32), out.view(np.float32)
    origin = position - (span // 2 - 1) + 0.5 / PHASES
    begin = end = 0
    if abs(origin) < 1e15:
        begin = min(max(math.ceil(-origin / spacing), 0), len(out))
        end = min(max(math.ceil((count - span + 1 - origin) / spacing), begin), len(out))
    for i in range(begin):
        out[i] = 0
    for i in range(end, len(out)):
        out[i] = 0
    slip = spacing - oversampling
    kept = int(min(_MAX_DRIFT * oversampling / (abs(slip) + 1e-12) + 1, _PASS))
    for i in range(begin, end, kept):
        subsample = max(int((origin + i * spacing + slip * (kept - 1) / 2) * PHASES), 0)
        column, branch = subsample // PHASES // oversampling, subsample // PHASES % oversampling
        row = subsample % PHASES
        a = b = c = d = e = f = g = h = load_run(source, 0) * 0.0
        # A branch's even taps, and then its odd ones. Unrolled, such taps share most of their loads.
        for half in range(2 * oversampling):
            start = 2 * (branch * columns + column + half % 2)
            for k in range(PULSE_REACH):
                tap, at = taps[row, np.uint64(half * PULSE_REACH + k)], start + 4 * k
                a, b = a + load_run(source, at) * tap, b + load_run(source, at + LANES) * tap
                c, d = c + load_run(source, at + 2 * LANES) * tap, d + load_run(source, at + 3 * LANES) * tap
                e, f = e + load_run(source, at + 4 * LANES) * tap, f + load_run(source, at + 5 * LANES) * tap
                g, h = g + load_run(source, at + 6 * LANES) * tap, h + load_run(source, at + 7 * LANES) * tap
            branch += half % 2
            if branch == oversampling:
                column, branch = column + 1, 0
        sums = a, b, c, d, e, f, g, h
        for j in range(min(end - i, _PASS) * 2 // LANES):
            store_run(target, 2 * i + j * LANES, sums[j])
        for j in range((end - i) * 2 // LANES * LANES, min(end - i, _PASS) * 2):
            target[2 * i + j] = lane(sums[j // LANES], j % LANES)


@kernel
def filter_rows(
    branches: Array, taps: Array, count: int, origin: float, starts: Array, spacing: float, length: int
) -> Array:
    """`filter_row` at each antenna, from each of `starts` after `origin`: (antennas, starts, length)."""
    out = np.empty((len(branches), len(starts), length), np.complex64)
    for antenna in range(len(branches)):
        for r in range(len(starts)):
            filter_row(branches[antenna], taps, count, origin + starts[r] * spacing, spacing, out[antenna, r])
    return out


@cache
def matched_taps(oversampling: int) -> Array:
    """A row for each sampling phase, with the taps in the order in which `filter_row` takes them."""
    taps = np.arange(2 * PULSE_REACH * oversampling).reshape(PULSE_REACH, 2, oversampling).T.ravel()
    offsets = np.arange(PHASES)[:, None] / PHASES + len(taps) // 2 - 1 - taps
    return (root_pulse(PULSE_REACH)(offsets / oversampling).real / oversampling).astype(np.float32)


class Baseband:
    """A segment of the radio's stream after the matched filter, which undoes `Shaper` with a gain of 1.

    Args:
        samples: the radio's samples, complex64, (count,) or (antennas, count). What it returns has that axis too.
        first: the position of samples[0].
        oversampling: radio samples per AFDM sample.
        frequency: where the signal is; it is shifted to 0.
        stretch: the sender's sample period over the receiver's.
        phase: of the carrier at position 0, in cycles.

    Attributes:
        branches, taps, count: what a kernel hands to `filter_row`. The first axis of `branches` is the antennas'.
        spacing: radio samples from one AFDM sample to the next.
    """

    def __init__(
        self, samples: Array, first: int, oversampling: int, frequency: float, stretch: float = 1.0, phase: float = 0.0
    ) -> None:
        streams, phase = np.ascontiguousarray(by_antenna(samples)), (frequency * first + phase) % 1.0
        self.branches = mixed_branches(streams, oversampling, float(frequency), phase)
        self.taps, self.count, self._has_antennas = matched_taps(oversampling), samples.shape[-1], samples.ndim > 1
        self.first, self.end, self.spacing = first, first + self.count, float(oversampling * stretch)

    def rows(self, origin: float, starts: ArrayLike, count: int) -> Array:
        """`count` AFDM samples from each of `starts`, in AFDM samples after position `origin`."""
        times = np.asarray(starts, np.float64)
        rows = filter_rows(self.branches, self.taps, self.count, float(origin - self.first), times, self.spacing, count)
        return rows if self._has_antennas else rows[0]

    def mean_power(self, origin: float, start: float, count: int) -> float:
        """The mean power of one such row, at one antenna."""
        return energy(self.rows(origin, [start], count)) / (count * len(self.branches))
