"""The transmit filter: from AFDM samples to a radio's stream. Its units are those of `pulse`.

It is a polyphase interpolator. Radio samples that are one AFDM sample apart share their taps, and so the SIMD lanes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.full_scale import FULL_SCALE
from transceiver.dsp.frontend.pulse import PHASES, root_pulse
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.pinned import pinned
from transceiver.dsp.kernels.simd import LANES, join, lane, lane_array, load, load_run, maximum, store

# The AFDM samples of one pass over the taps. All have the sampling phase of its middle.
_ROWS = 4
_PASS = _ROWS * LANES
# A burst's length is a multiple of this.
_GRAIN = 4
# Up to here a float holds every position.
_FARTHEST = 2.0**53
# The samples and the energy of the open burst so far.
_OPEN = np.dtype([("length", int), ("energy", float)])
_TOTALS = np.dtype([("samples", int), ("clipped", int), ("energy", float), ("peak", float)])

Placement = tuple[float, float, float, float, float]
"""(start, frequency, stretch, gain, phase): the pulse of sample i is centred on start + i · oversampling · stretch.

The burst is multiplied by gain · exp(j2π(frequency · position + phase)).
"""


class _ShaperTables(NamedTuple):
    """`pulses` are each antenna's taps at each sampling phase, and `earlier` the `totals` without the latest part."""

    oversampling: int
    silence: int
    limits: bool
    pulses: Array
    burst: Array
    totals: Array
    earlier: Array
    work: Array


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


@inner_kernel
def _within_full_scale(value: Any) -> Any:
    return min(max(value, -FULL_SCALE), FULL_SCALE)


@inner_kernel
def _limit(out: Array, scale: float) -> tuple[float, float, int]:
    """Scale `out`, and clip its I and Q. Returns its energy and highest power then, and how many were clipped."""
    total, peak, clipped = 0.0, 0.0, 0
    for i in range(len(out)):
        x, y = out[i].real * np.float32(scale), out[i].imag * np.float32(scale)
        clipped += max(abs(x), abs(y)) > FULL_SCALE
        x, y = _within_full_scale(x), _within_full_scale(y)
        out[i], total, peak = complex(x, y), total + (x * x + y * y), max(peak, x * x + y * y)
    return total, peak, clipped


@inner_kernel
def _fill(
    tables: _ShaperTables, out: Array, first: int, samples: Array, place: Placement, allowed: float, source: Array
) -> float:
    """Set `out` from the position `first` on, with no more energy than is `allowed`. Returns its energy."""
    start, frequency, stretch, gain, phase = place
    spacing, angle = tables.oversampling * stretch, 2 * np.pi * ((frequency * first + phase) % 1)
    position = (first - start) / spacing - (tables.pulses.shape[2] // 2 - 1)
    phasor, total, peak = complex(gain * math.cos(angle), gain * math.sin(angle)), 0.0, 0.0
    for antenna in range(len(out)):
        own, pulses = tables.totals[antenna], tables.pulses[antenna]
        tables.earlier[antenna] = own
        own.energy, own.peak = _shape(
            samples[antenna], pulses, position, spacing, frequency, phasor, source, tables.work, out[antenna]
        )
        total, peak = total + own.energy, max(peak, own.peak)
    is_too_strong = tables.limits and 0 < total < np.inf and (total > allowed or peak > FULL_SCALE**2)
    scale, total = math.sqrt(min(allowed / total, 1.0)), 0.0
    for antenna in range(len(out)):
        own, earlier, clipped = tables.totals[antenna], tables.earlier[antenna], 0
        if is_too_strong:
            own.energy, own.peak, clipped = _limit(out[antenna], scale)
        total += own.energy
        own.samples, own.clipped = earlier.samples + out.shape[1], earlier.clipped + clipped
        own.energy, own.peak = earlier.energy + own.energy, max(earlier.peak, own.peak)
    return total


@kernel
def _next_part(tables: _ShaperTables, samples: Array, place: Placement, more: bool) -> tuple[int, int, Array, bool]:
    (antennas, count), taps, burst, gain = samples.shape, tables.pulses.shape[2], tables.burst[0], place[3]
    spacing, has_place = tables.oversampling * place[2], abs(place[0]) < _FARTHEST
    # With more to come, it ends where the samples so far decide it.
    length = int(max(count - 1 if more else count + taps + tables.silence, 0) * spacing) // _GRAIN * _GRAIN
    start = math.floor(place[0] - taps // 2 * spacing) if has_place else 0
    first, out = start + burst.length, np.empty((antennas, max(length - burst.length, 0) * has_place), np.complex64)
    source = np.empty((2, count + 4 * taps + 2 * _PASS), np.float32)
    energy = _fill(tables, out, first, samples, place, gain**2 * length - burst.energy, source)
    burst.length, burst.energy = (length, burst.energy + energy) if more else (0, 0.0)
    return start, first, out, 0 < energy < np.inf


class Shaper:
    """Samples of unit power leave it with unit power.

    Args:
        oversampling: radio samples per AFDM sample.
        corrections: for each antenna, an extra complex response as a function of cycles per AFDM sample, or None.
        silence: how many AFDM samples of zeros end each burst.
        limits: whether to hold a burst's mean power so far to its gain squared, and to clip it to full scale.

    Attributes:
        totals: a record for each antenna, of all that it has made: `samples`, `clipped`, `energy` and `peak` power.
    """

    def __init__(
        self,
        oversampling: int,
        corrections: Sequence[Callable[[Array], Array] | None] = (None,),
        silence: int = 0,
        limits: bool = False,
    ) -> None:
        reach = PULSE_REACH + 3 * any(corrections)
        offsets = np.arange(PHASES)[:, None] / PHASES + reach - 1 - np.arange(2 * reach)
        pulses = np.array([root_pulse(reach, each)(offsets) for each in corrections], np.complex64)
        self._burst, (self.totals, self._earlier) = np.zeros(1, _OPEN), np.zeros((2, len(corrections)), _TOTALS)
        memory = self._burst, self.totals, self._earlier, lane_array(2 * _ROWS, np.float32)
        self._tables = pinned(_ShaperTables(oversampling, silence, limits, pulses, *memory))

    def shape(
        self,
        samples: Array,
        start: float,
        frequency: float,
        stretch: float = 1.0,
        gain: float = 1.0,
        phase: float = 0.0,
    ) -> tuple[int, Array]:
        """The position of one antenna's first radio sample, and its whole burst as complex64. See `Placement`."""
        place = float(start), float(frequency), float(stretch), float(gain), float(phase)
        _, first, burst, _ = self.next_part(samples[None], place, more=False)
        return first, burst[0]

    def next_part(self, samples: Array, place: Placement, more: bool) -> tuple[int, int, Array, bool]:
        """What is new of a burst with these `samples` (antennas, count) so far. With `more`, it stays open.

        Returns the position of the burst and that of the part, the part, and whether it is finite and not silent.
        """
        return _next_part(self._tables, np.ascontiguousarray(samples, np.complex64), place, more)

    def take_back(self) -> None:
        """The latest part is not sent, and its burst ends before it."""
        self.totals[:], self._burst[:] = self._earlier, 0
