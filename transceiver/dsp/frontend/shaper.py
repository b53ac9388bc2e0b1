"""The transmit filter: from AFDM samples to a radio's stream. Its units are those of `pulse`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.pulse import PHASES, carrier, root_pulse
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, load_run, store_run

# One vector holds a run of so many radio samples. A block of them is shifted in frequency while it is in the cache.
_RUN, _BLOCK = LANES // 2, 128


@inner_kernel
def _interpolate(source: Array, table: Array, start: float, step: float, out: Array) -> None:
    """Runs of radio samples, run r from `source` at start + r·step on. Both hold I and Q in turn.

    table[phase, k] holds what sample k's real part, and then its imaginary part, adds to a run.
    """
    taps = table.shape[1]
    for run in range(len(out) // LANES):
        subsample = int((start + run * step) * PHASES + 0.5)
        at = np.uint64(2 * min(max(subsample // PHASES, 0), len(source) // 2 - taps))
        row = subsample % PHASES * taps * 2 * LANES
        a = b = c = d = load_run(table, row) * 0.0
        for k in range(0, 2 * taps, 4):
            j = at + np.uint64(k)
            a += load_run(table, row + k * LANES) * source[j]
            b += load_run(table, row + (k + 1) * LANES) * source[j + np.uint64(1)]
            c += load_run(table, row + (k + 2) * LANES) * source[j + np.uint64(2)]
            d += load_run(table, row + (k + 3) * LANES) * source[j + np.uint64(3)]
        store_run(out, run * LANES, (a + b) + (c + d))


@inner_kernel
def _shape(
    samples: Array, table: Array, start: float, step: float, frequency: float, gain: complex, work: Array, out: Array
) -> tuple[float, float]:
    """`_interpolate`, times gain · exp(j2π · frequency · i). Returns the energy of `out`, and its highest power."""
    margin = 2 * table.shape[1]
    cosines, sines, peaks = work[:_BLOCK], work[_BLOCK : 2 * _BLOCK], work[2 * _BLOCK : 3 * _BLOCK]
    source = work[3 * _BLOCK : 3 * _BLOCK + len(samples) + 4 * margin]
    for i in range(2 * margin):
        source[i] = source[len(source) - 1 - i] = 0
    for i in range(len(samples)):
        source[2 * margin + i] = samples[i]
    angle = 2 * np.pi * frequency
    phasor, rotation, total, peak = 1.0 + 0.0j, complex(np.cos(angle), np.sin(angle)), 0.0, 0.0
    for i in range(_BLOCK):
        cosines[i], sines[i], peaks[i], phasor = phasor.real, phasor.imag, 0, phasor * rotation
    for first in range(0, len(out), 2 * _BLOCK):
        block, real, imag = out[first : first + 2 * _BLOCK], np.float32(gain.real), np.float32(gain.imag)
        _interpolate(source, table, start + margin + first // LANES * step, step, block)
        gain, in_block = gain * phasor, np.float32(0)
        for i in range(len(block) // 2):
            cos, sin = real * cosines[i] - imag * sines[i], real * sines[i] + imag * cosines[i]
            x, y = block[2 * i] * cos - block[2 * i + 1] * sin, block[2 * i] * sin + block[2 * i + 1] * cos
            block[2 * i], block[2 * i + 1], level = x, y, x * x + y * y
            peaks[i], in_block = level if level > peaks[i] else peaks[i], in_block + level
        total += float(in_block)
    for i in range(_BLOCK):
        peak = max(peak, peaks[i])
    return total, peak


class Placement(NamedTuple):
    """Where a burst goes: the pulse of its sample i is centred on start + i · oversampling · stretch.

    It is multiplied by gain · exp(j2π(frequency · position + phase)).
    """

    start: float
    frequency: float
    stretch: float = 1.0
    gain: float = 1.0
    phase: float = 0.0


class Shaper:
    """Samples of unit power leave it with unit power.

    Args:
        oversampling: radio samples per AFDM sample.
        correction: an extra complex response, as a function of cycles per AFDM sample.
        silence: how many AFDM samples of zeros end each burst.
    """

    def __init__(self, oversampling: int, correction: Callable[[Array], Array] | None = None, silence: int = 0) -> None:
        self._oversampling, self._silence = oversampling, silence
        self._reach = PULSE_REACH if correction is None else PULSE_REACH + 3
        self._taps = 2 * self._reach + 2
        offsets = np.arange(PHASES)[:, None, None] / PHASES + self._reach - 1 - np.arange(self._taps)[:, None]
        weights = root_pulse(self._reach, correction)(offsets + np.arange(_RUN) / oversampling)
        self._table = np.stack((weights, 1j * weights), axis=2).astype(np.complex64).view(np.float32)
        self._work = np.zeros(0, np.float32)

    def shape(
        self,
        samples: Array,
        start: float,
        frequency: float,
        stretch: float = 1.0,
        gain: float = 1.0,
        phase: float = 0.0,
    ) -> tuple[int, Array]:
        """The position of a whole burst's first radio sample, and the radio samples as complex64. See `Placement`."""
        first, stop = self.span(len(samples), place := Placement(start, frequency, stretch, gain, phase))
        self.fill(burst := np.empty(stop - first, np.complex64), first, samples, place)
        return first, burst

    def span(self, count: int, place: Placement, more: bool = False) -> tuple[int, int]:
        """The first position of a burst of `count` samples, and its end: with `more`, as far as those decide it."""
        spacing = self._oversampling * place.stretch
        first, length = math.floor(place.start - self._reach * spacing), count + 2 * self._reach + self._silence
        return first, first + int(max(count - 4 if more else length, 0) * spacing) // _RUN * _RUN

    def fill(self, out: Array, first: int, samples: Array, place: Placement) -> tuple[float, float]:
        """Set `out` to the radio samples from the position `first` on. Returns their energy, and their highest power.

        `out` is complex64, and begins and ends where a `span` does.
        """
        if len(self._work) < (size := 3 * _BLOCK + 2 * len(samples) + 8 * self._taps):
            self._work = np.zeros(size, np.float32)
        start, frequency, stretch, gain, phase = place
        spacing, values = self._oversampling * stretch, np.ascontiguousarray(samples, np.complex64).view(np.float32)
        position, phasor = (first - start) / spacing - (self._reach - 1), gain * carrier(frequency, first, phase)
        return _shape(
            values, self._table, position, _RUN / spacing, float(frequency), phasor, self._work, out.view(np.float32)
        )
