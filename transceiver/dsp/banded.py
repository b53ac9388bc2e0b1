"""The channel as a cyclic band matrix, for LANES symbols at a time.

With the time chirp removed from the samples, a channel of w taps is a cyclic matrix H with w diagonals for
any N and c1. Then H Hᴴ + ρI is a cyclic band too, and its LDLᴴ factors fill only the band and the last
w − 1 rows. Factoring costs O(N w²) and solving O(N w). No N × N matrix is ever formed.
"""

from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array, energy, finite_complex, finite_energy
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.kernels.fft import FftPlan, backward, forward, plan_fft
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, divide, join, lane_array, load, maximum, store
from transceiver.dsp.waveform.afdm import Waveform, chirp, require_within_prefix, taps_within_prefix
from transceiver.support.errors import NumericalError

# Fill-in decays along the last rows. This floor keeps it out of the subnormal range, where CPUs are very slow.
_FLOOR = 1e-15
# Relative to the channel's power. The inverse is the matched filter well below this, and float32 overflows far above.
_MAX_RIDGE = 1e8


class Band(NamedTuple):
    """The working memory of one group of symbols.

    Attributes:
        first: the delay of the first tap, in samples.
        dechirp: the phase that the time chirp leaves on tap l at sample n, (N, width).
        subcarrier_chirp: exp(j2π c2 m²), (N,).
        starts: the first column that each row of the factor stores, (N,).
        offsets: entry (i, j) of the factor is in row offsets[i] + j of `factor`, (N,).
        taps: lanes; row n·width + l is H[n, n − first − l].
        factor: lanes; L below the diagonal, and 1/D on it.
        row: lanes; scratch for N values.
        signal: lanes; the vector being solved for, with room for the FFT.
        scratch: lanes; the same again.
    """

    first: int
    dechirp: Array
    subcarrier_chirp: Array
    starts: Array
    offsets: Array
    taps: Array
    factor: Array
    row: Array
    signal: Array
    scratch: Array


class Workspace:
    """Memory for one waveform and precision, made once for the widest window that it has seen."""

    def __init__(self, waveform: Waveform, dtype: Any) -> None:
        self._waveform, self._dtype = waveform, dtype
        self._complex = np.result_type(dtype, np.complex64)
        self.fft = plan_fft(waveform.n, self._complex)
        self._bands: dict[tuple[int, int], Band] = {}
        self._vectors = [lane_array(len(self.fft.twiddles), dtype) for _ in range(3)]
        self._taps = self._factor = lane_array(0, dtype)

    def band(self, channel: TapChannel) -> Band:
        """The memory for the tap window of `channel`."""
        key = (channel.first, channel.last)
        if key not in self._bands:
            require_within_prefix(self._waveform, channel.last)
            if len(self._bands) >= 64:
                self._bands.clear()
            self._bands[key] = self._make_band(channel.first, channel.last - channel.first + 1)
        return self._bands[key]

    def _make_band(self, first: int, width: int) -> Band:
        n, c1 = self._waveform.n, self._waveform.c1
        rows = np.arange(n)
        starts = np.where(rows > n - width, 0, np.maximum(0, rows - width + 1))
        ends = np.cumsum(rows - starts + 1)
        if len(self._taps) < n * width:
            self._taps, self._factor = lane_array(n * width, self._dtype), lane_array(ends[-1], self._dtype)
        dechirp = chirp(c1, rows[:, None] - first - np.arange(width)) * chirp(-c1, rows)[:, None]
        tables = dechirp.astype(self._complex), chirp(self._waveform.c2, rows)
        return Band(first, *tables, starts, ends - 1 - rows, self._taps, self._factor, *self._vectors)


def as_rows(waveform: Waveform, values: Any, name: str, starts: Any) -> tuple[Array, Array]:
    """Check one symbol (n,) or several (k, n). Return them as (k, n), with the start of each in samples."""
    array = finite_complex(values, name, waveform.n)
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}; give (n,) or (k, n)")
    rows = np.ascontiguousarray(array.reshape(-1, waveform.n))
    times = np.arange(len(rows)) * float(waveform.length) if starts is None else np.array(starts, np.float64, ndmin=1)
    if times.shape != (len(rows),):
        raise ValueError(f"starts has shape {times.shape}; give one start for each of the {len(rows)} symbols")
    finite_energy(times, "starts")
    return rows, times


def normalised(waveform: Waveform, channel: Paths | TapChannel, noise_var: float) -> tuple[TapChannel, float, float]:
    """The channel and noise variance scaled to suit float32, and the amplitude that was divided out."""
    if not 0 <= noise_var < np.inf:
        error = ValueError if noise_var < 0 else NumericalError
        raise error(f"noise_var must be a finite variance, 0 or more; got {noise_var!r}")
    channel = taps_within_prefix(waveform, channel)
    scale = energy(channel.taps) ** 0.5
    if not MAX_AMPLITUDE**-2 < scale < np.inf:
        raise NumericalError("the channel is zero or not finite, so nothing can be sent through it")
    ridge = min(float(noise_var) / scale**2, _MAX_RIDGE)
    return TapChannel(channel.doppler, channel.taps * (1 / scale), channel.first), ridge, scale


@kernel
def fill_taps(band: Band, doppler: Array, line_taps: Array, starts: Array, group: int) -> Any:
    """Set H for the symbols of one group. Return the mean diagonal of H Hᴴ, as real lanes."""
    n, width = band.dechirp.shape
    taps, row = band.taps, band.row
    for i in range(n * width):
        store(taps, i, 0.0)
    for q in range(len(doppler)):
        for j in range(LANES):
            phase = 2 * np.pi * doppler[q] * starts[min(group + j, len(starts) - 1)] / n
            row[0, 0, j], row[0, 1, j] = np.cos(phase), np.sin(phase)
        at_start = load(row, 0)
        phasor, step = 1.0 + 0.0j, np.exp(2j * np.pi * doppler[q] / n)
        for i in range(n):
            rotation = at_start * phasor
            for tap in range(width):
                store(taps, i * width + tap, load(taps, i * width + tap) + rotation * line_taps[q, tap])
            phasor *= step
    total = load(taps, 0).real * 0.0
    for i in range(n):
        for tap in range(width):
            value = load(taps, i * width + tap) * band.dechirp[i, tap]
            store(taps, i * width + tap, value)
            total += (value * value.conjugate()).real
    return total * (1.0 / n)


@kernel
def factorise(band: Band, loading: Any) -> None:
    """Factor H Hᴴ + loading · I, where `loading` is real lanes."""
    n, width = band.dechirp.shape
    taps, factor, row, starts, offsets = band.taps, band.factor, band.row, band.starts, band.offsets
    for i in range(offsets[n - 1] + n):
        store(factor, i, _FLOOR)
    for i in range(n):
        for distance in range(width):
            j = i - distance if i >= distance else i - distance + n
            total = load(taps, i * width + distance) * load(taps, j * width).conjugate()
            for tap in range(1, width - distance):
                total += load(taps, i * width + distance + tap) * load(taps, j * width + tap).conjugate()
            if j <= i:
                store(factor, offsets[i] + j, load(factor, offsets[i] + j) + total)
            else:
                store(factor, offsets[j] + i, load(factor, offsets[j] + i) + total.conjugate())
    for i in range(n):
        row_i = offsets[i]
        pivot = load(factor, row_i + i).real + loading
        for j in range(starts[i], i):
            row_j = offsets[j]
            total = load(factor, row_i + j)
            for k in range(max(starts[i], starts[j]), j):
                total -= load(row, k) * load(factor, row_j + k).conjugate()
            store(row, j, total)
            entry = total * load(factor, row_j + j).real
            store(factor, row_i + j, entry)
            pivot -= (total * entry.conjugate()).real
        # No pivot is below the loading, except by rounding.
        store(factor, row_i + i, divide(1.0, maximum(pivot, loading)))


@kernel
def solve(band: Band) -> None:
    """Replace `band.signal` by (H Hᴴ + loading · I)⁻¹ times it."""
    factor, signal, starts, offsets = band.factor, band.signal, band.starts, band.offsets
    n = len(starts)
    for i in range(n):
        total = load(signal, i)
        for j in range(starts[i], i):
            total -= load(factor, offsets[i] + j) * load(signal, j)
        store(signal, i, total)
    for i in range(n):
        store(signal, i, load(signal, i) * load(factor, offsets[i] + i).real)
    for i in range(n - 1, 0, -1):
        value = load(signal, i)
        for j in range(starts[i], i):
            store(signal, j, load(signal, j) - load(factor, offsets[i] + j).conjugate() * value)


@kernel
def load_symbols(band: Band, fft: FftPlan, symbols: Array, group: int, into: Array) -> None:
    """Put one group of `symbols` (k, N) in lanes, in the FFT's order and with the subcarrier chirp on."""
    for i in range(len(fft.order)):
        m = fft.order[i]
        for j in range(LANES):
            value = symbols[min(group + j, len(symbols) - 1), m] * band.subcarrier_chirp[m]
            into[i, 0, j], into[i, 1, j] = value.real, value.imag


@kernel
def write_symbols(band: Band, fft: FftPlan, group: int, out: Array) -> None:
    """Write the DAFT of Hᴴ · `band.signal`, over N, to one group of `out` (k, N)."""
    n, width = band.dechirp.shape
    taps, signal, scratch = band.taps, band.signal, band.scratch
    for i in range(n):
        total = join(load(signal, 0).real * 0.0, 0.0)
        for tap in range(width):
            source = i + band.first + tap
            source -= n if source >= n else 0
            total += load(taps, source * width + tap).conjugate() * load(signal, source)
        store(scratch, i, total)
    forward(scratch, fft)
    for i in range(n):
        m = fft.order[i]
        dechirp = band.subcarrier_chirp[m].conjugate() * (1.0 / n)
        for j in range(min(LANES, len(out) - group)):
            out[group + j, m] = complex(scratch[i, 0, j], scratch[i, 1, j]) * dechirp


@kernel
def _invert(
    band: Band,
    fft: FftPlan,
    doppler: Array,
    taps: Array,
    starts: Array,
    rows: Array,
    ridge: float,
    floor: float,
) -> Array:
    out = np.empty_like(rows)
    for group in range(0, len(rows), LANES):
        mean_power = fill_taps(band, doppler, taps, starts, group)
        factorise(band, maximum(mean_power * floor + _FLOOR, ridge))
        load_symbols(band, fft, rows, group, band.signal)
        backward(band.signal, fft)
        solve(band)
        write_symbols(band, fft, group, out)
    return out


class RegularisedInverse:
    """Hᴴ (H Hᴴ + ρI)⁻¹ v: the MMSE equaliser of a received v, and the MMSE precoder of a wanted one.

    Args:
        waveform: the waveform.
        dtype: float32, or float64 where ρ is too small for that.
    """

    def __init__(self, waveform: Waveform, dtype: Any = np.float32) -> None:
        self._waveform = waveform
        self._workspace = Workspace(waveform, dtype)
        self._floor = 100 * float(np.finfo(dtype).eps)

    def apply(self, channel: Paths | TapChannel, values: Any, noise_var: float, starts: Any = None) -> Array:
        """Apply it to `values` (n,) or (k, n), with ρ = noise_var. `starts` (k,) are in samples."""
        rows, times = as_rows(self._waveform, values, "symbols", starts)
        channel, ridge, scale = normalised(self._waveform, channel, noise_var)
        band, fft = self._workspace.band(channel), self._workspace.fft
        out = _invert(band, fft, channel.doppler, channel.taps, times, rows, ridge, self._floor)
        return out.reshape(np.shape(values)) * (1 / scale)
