"""The transmit filter: from AFDM samples to a radio's stream. Its units are those of `pulse`.

It is a polyphase interpolator. Radio samples that are one AFDM sample apart share their taps, and so the SIMD lanes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.pulse import PHASES, carrier, root_pulse
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, lane, load_run, maximum, store_run

# The AFDM samples of one pass over the taps, which are four vectors of I and Q. All have one sampling phase.
_PASS = 2 * LANES
# So many passes are shifted in frequency together, while they are in the cache.
_PASSES = 2
# A burst's length is a multiple of this.
_GRAIN = 4


@inner_kernel
def _interpolate(source: Array, table: Array, is_complex: bool, time: float, sums: Array, out: Array) -> None:
    """out[i] is the signal at `time` + i, for one pass. The first tap meets `source`[floor(time)].

    Each of `table`'s phases has two rows: the taps' real and imaginary parts, or else their first and second half.
    """
    taps, subsample, values = table.shape[2], int(time * PHASES + 0.5), source.view(np.float32)
    first = 2 * min(max(subsample // PHASES, 0), len(source) - 2 * taps - _PASS)
    second, rows = first if is_complex else first + 2 * taps, table[subsample % PHASES]
    a = b = c = d = e = f = g = h = load_run(table, 0) * 0.0
    for k in range(taps):
        at, tap = first + 2 * k, rows[0, k]
        a, b = a + load_run(values, at) * tap, b + load_run(values, at + LANES) * tap
        c, d = c + load_run(values, at + 2 * LANES) * tap, d + load_run(values, at + 3 * LANES) * tap
        at, tap = second + 2 * k, rows[1, k]
        e, f = e + load_run(values, at) * tap, f + load_run(values, at + LANES) * tap
        g, h = g + load_run(values, at + 2 * LANES) * tap, h + load_run(values, at + 3 * LANES) * tap
    for j, total in enumerate((a, b, c, d, e, f, g, h)):
        store_run(sums.view(np.float32), j * LANES, total)
    weight = np.complex64(1j if is_complex else 1)
    for i in range(_PASS):
        out[i] = sums[i] + weight * sums[_PASS + i]


@inner_kernel
def _shift(block: Array, ramp: Array, gain: complex, powers: Array) -> None:
    """Multiply `block` by `gain` and the `ramp`. Set `powers` to its own, with zeros after them."""
    for i in range(len(block)):
        block[i] *= ramp[i] * np.complex64(gain)
    for i in range(len(block)):
        powers[i] = block[i].real * block[i].real + block[i].imag * block[i].imag
    for i in range(len(block), len(powers)):
        powers[i] = 0


@inner_kernel
def _shape(
    samples: Array,
    table: Array,
    is_complex: bool,
    start: float,
    spacing: float,
    frequency: float,
    gain: complex,
    work: Array,
    out: Array,
) -> tuple[float, float]:
    """out[m] is the signal at `start` + m / `spacing`, times gain · exp(j2π · frequency · m).

    Returns its energy, and its highest power.
    """
    oversampling, margin = round(spacing), 4 * table.shape[2] + _PASS
    size = _PASSES * _PASS * oversampling
    ramp, powers = work[:size], work[size : size + size // 2].view(np.float32)
    sums, branch = work[2 * size : 2 * size + 2 * _PASS], work[3 * size : 3 * size + _PASS]
    source = work[4 * size : 4 * size + len(samples) + 2 * margin]
    for i in range(margin):
        source[i] = source[len(source) - 1 - i] = 0
    for i in range(len(samples)):
        source[np.uint64(margin + i)] = samples[i]
    angle, total, peak = 2 * np.pi * frequency, 0.0, 0.0
    phasor, rotation = 1.0 + 0.0j, complex(np.cos(angle), np.sin(angle))
    for i in range(size):
        ramp[i], phasor = phasor, phasor * rotation
    # The sampling phase is that of a pass's middle.
    origin = start + margin + (oversampling / spacing - 1) * (_PASS - 1) / 2
    peaks = zero = load_run(table, 0) * 0.0
    for first in range(0, len(out), size):
        block, energies = out[first : first + size], zero
        for begin in range(0, len(block), _PASS * oversampling):
            for m in range(begin, begin + oversampling):
                _interpolate(source, table, is_complex, origin + (first + m) / spacing, sums, branch)
                for i in range(min((len(block) - m + oversampling - 1) // oversampling, _PASS)):
                    block[np.uint64(m + i * oversampling)] = branch[i]
        _shift(block, ramp, gain, powers)
        for i in range(0, size, LANES):
            peaks, energies = maximum(load_run(powers, i), peaks), energies + load_run(powers, i)
        for j in range(LANES):
            total += lane(energies, j)
        gain *= phasor
    for j in range(LANES):
        peak = max(peak, lane(peaks, j))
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
        self._taps, self._is_complex = 2 * self._reach, correction is not None
        offsets = np.arange(PHASES)[:, None] / PHASES + self._reach - 1 - np.arange(self._taps)
        weights = root_pulse(self._reach, correction)(offsets)
        rows = (weights.real, weights.imag) if self._is_complex else np.hsplit(weights.real, 2)
        self._table = np.stack(rows, axis=1).astype(np.float32)
        self._work = np.zeros(0, np.complex64)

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
        return first, first + int(max(count - 1 if more else length, 0) * spacing) // _GRAIN * _GRAIN

    def fill(self, out: Array, first: int, samples: Array, place: Placement) -> tuple[float, float]:
        """Set `out` to the radio samples from the position `first` on. Returns their energy, and their highest power.

        `out` is complex64, and lies within the `span`.
        """
        if len(self._work) < (
            size := 4 * _PASSES * _PASS * self._oversampling + len(samples) + 8 * self._taps + 2 * _PASS
        ):
            self._work = np.zeros(size, np.complex64)
        start, frequency, stretch, gain, phase = place
        spacing, samples = self._oversampling * stretch, np.ascontiguousarray(samples, np.complex64)
        position, phasor = (first - start) / spacing - (self._reach - 1), gain * carrier(frequency, first, phase)
        return _shape(
            samples, self._table, self._is_complex, position, float(spacing), float(frequency), phasor, self._work, out
        )
