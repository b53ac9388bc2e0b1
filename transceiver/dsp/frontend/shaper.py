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
from transceiver.dsp.kernels.simd import LANES, join, lane, lane_array, load, load_run, maximum, store

# The AFDM samples of one pass over the taps. All have the sampling phase of its middle.
_ROWS = 4
_PASS = _ROWS * LANES
# A burst's length is a multiple of this.
_GRAIN = 4


@inner_kernel
def _filter_pass(real: Array, imag: Array, first: int, taps: Array, ramp: Array, gain: complex, out: Array) -> None:
    """The lanes `out`[i] = gain · ramp[i] · Σ_k taps[k] · (real + j imag)[first + i + k], for one pass."""
    a = b = c = d = load(ramp, 0) * 0.0
    for k in range(len(taps)):
        at, tap = first + k, taps[k]
        a += join(load_run(real, at), load_run(imag, at)) * tap
        b += join(load_run(real, at + LANES), load_run(imag, at + LANES)) * tap
        c += join(load_run(real, at + 2 * LANES), load_run(imag, at + 2 * LANES)) * tap
        d += join(load_run(real, at + 3 * LANES), load_run(imag, at + 3 * LANES)) * tap
    store(out, 0, a * (load(ramp, 0) * gain))
    store(out, 1, b * (load(ramp, 1) * gain))
    store(out, 2, c * (load(ramp, 2) * gain))
    store(out, 3, d * (load(ramp, 3) * gain))


@inner_kernel
def _shape(
    samples: Array,
    table: Array,
    start: float,
    spacing: float,
    frequency: float,
    gain: complex,
    source: Array,
    work: Array,
    out: Array,
) -> tuple[float, float]:
    """out[m] is the signal at `start` + m / `spacing`, times gain · exp(j2π · frequency · m).

    At time 0 the first tap of `table`'s phase 0 meets samples[0]. Returns the energy of `out`, and its highest power.
    """
    oversampling, taps, (real, imag) = round(spacing), table.shape[1], (source[0], source[1])
    margin, ramp, branch = 2 * taps + _PASS, work[:_ROWS], work[_ROWS:]
    for i in range(margin):
        real[i] = imag[i] = real[margin + len(samples) + i] = imag[margin + len(samples) + i] = 0
    for i in range(len(samples)):
        real[np.uint64(margin + i)], imag[np.uint64(margin + i)] = samples[i].real, samples[i].imag
    angle, total, peak, per_pass = 2 * np.pi * frequency, 0.0, 0.0, 1.0 + 0.0j
    per_output = complex(math.cos(angle), math.sin(angle))
    per_sample = complex(math.cos(angle * oversampling), math.sin(angle * oversampling))
    for i in range(_PASS):
        ramp[i // LANES, 0, i % LANES], ramp[i // LANES, 1, i % LANES] = per_pass.real, per_pass.imag
        per_pass *= per_sample
    origin = start + margin + (oversampling / spacing - 1) * (_PASS - 1) / 2
    peaks = zero = load(ramp, 0).real * 0.0
    for begin in range(0, len(out), _PASS * oversampling):
        phasor, gain, energies = gain, gain * per_pass, zero
        for m in range(begin, min(begin + oversampling, len(out))):
            subsample = int((origin + m / spacing) * PHASES + 0.5)
            first = min(max(subsample // PHASES, 0), len(samples) + margin + taps)
            _filter_pass(real, imag, first, table[subsample % PHASES], ramp, phasor, branch)
            phasor *= per_output
            count = min((len(out) - m + oversampling - 1) // oversampling, _PASS)
            for i in range(count, _PASS):
                branch[i // LANES, 0, i % LANES] = branch[i // LANES, 1, i % LANES] = 0
            for row in range(_ROWS):
                level = (load(branch, row) * load(branch, row).conjugate()).real
                peaks, energies, at = maximum(level, peaks), energies + level, m + row * LANES * oversampling
                for j in range(min(count - row * LANES, LANES)):
                    out[np.uint64(at + j * oversampling)] = complex(branch[row, 0, j], branch[row, 1, j])
        for j in range(LANES):
            total += lane(energies, j)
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
        offsets = np.arange(PHASES)[:, None] / PHASES + self._reach - 1 - np.arange(2 * self._reach)
        self._table = root_pulse(self._reach, correction)(offsets).astype(np.complex64)
        self._source, self._work = np.zeros((2, 0), np.float32), lane_array(2 * _ROWS, np.float32)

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
        if self._source.shape[1] < (size := len(samples) + 8 * self._reach + 2 * _PASS):
            self._source = np.zeros((2, size), np.float32)
        start, frequency, stretch, gain, phase = place
        spacing, samples = self._oversampling * float(stretch), np.ascontiguousarray(samples, np.complex64)
        position, phasor = (first - start) / spacing - (self._reach - 1), gain * carrier(frequency, first, phase)
        return _shape(samples, self._table, position, spacing, float(frequency), phasor, self._source, self._work, out)
