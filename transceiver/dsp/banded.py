"""The channel as a cyclic band matrix, for LANES symbols at a time.

With the time chirp removed from the samples, a channel of w taps is a cyclic matrix with w diagonals for any N and
c1. Stack those of K users and A antennas as H, with the users interleaved sample by sample. Then H Hᴴ + ρI is a cyclic
band of K × K blocks, and its LDLᴴ factors fill only the band and the last w − 1 rows of blocks. Forming it costs
O(N w² K² A), factoring it O(N w² K³) and solving O(N w K²). No N × N matrix is ever formed.
The fill decays along those last rows, so each is cut off where it no longer shows in the precision.

One sum of products waits on its own last addition. So the kernels take rows in pairs, which keeps several sums going.
"""

from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.fft import FftPlan, backward, forward, plan_transform
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.pinned import pinned
from transceiver.dsp.kernels.simd import LANES, divide, join, lane, lane_array, load, maximum, store
from transceiver.dsp.stacked import StackedChannel
from transceiver.dsp.waveform.afdm import Waveform, chirp

# Fill-in decays along the last rows. This floor keeps it out of the subnormal range, where CPUs are very slow.
_FLOOR = 1e-15
# Fill is negligible below this many roundings.
_CUT_OFF = 300


class Band(NamedTuple):
    """The working memory of one group of symbols. Row i · users + u of H is sample i of user u.

    Attributes:
        first: the delay of the first tap, in samples.
        users: the blocks of rows in H.
        antennas: the blocks of columns.
        block: the factor's rows for each sample.
        first_filled: the first row that wraps round, or the one before it if that is odd.
        negligible: the energy of a stretch of fill at which it is cut off.
        dechirp: the phase that the time chirp leaves on tap l at sample n, (N, width).
        subcarrier_chirp: exp(j2π c2 m²), (N,).
        starts: the first column of the band in each row of the factor. It is even, and the same for a pair of rows. An
            odd number of rows is made even by one that couples to no other.
        fills: for each row, the even column at which its fill has been cut off. It is 0 before `first_filled`.
        offsets: entry (i, j) of the factor is in row offsets[i] + j of `factor`.
        taps: lanes; row (r · width + l) · antennas + a is what row r of H takes from antenna a at delay first + l.
        factor: lanes; L below the diagonal, and 1/D on it.
        lines: lanes; for each Doppler line of one link its phasor, that one's change per sample, and its taps.
        loading: real lanes; what is added to the diagonal, for each user.
        signal: lanes; the vector being solved for, with the users interleaved. It has room for two.
        spectra: lanes; each user's N values in turn, with room for the FFT after each.
    """

    first: int
    users: int
    antennas: int
    block: int
    first_filled: int
    negligible: float
    dechirp: Array
    subcarrier_chirp: Array
    starts: Array
    fills: Array
    offsets: Array
    taps: Array
    factor: Array
    lines: Array
    loading: Array
    signal: Array
    spectra: Array


class Workspace:
    """Memory for one waveform and precision, made once for the largest problem that it has seen.

    With `by_columns` the factor is that of Hᴴ H for an H of one block of columns, and else that of H Hᴴ. Its `fft` and
    its bands are `pinned`.
    """

    def __init__(self, waveform: Waveform, dtype: Any, by_columns: bool = False) -> None:
        self._waveform, self._dtype, self._by_columns = waveform, dtype, by_columns
        self._complex = np.result_type(dtype, np.complex64)
        plan = plan_transform(waveform.n, waveform.spreading, self._complex)
        self.fft, self.fft_size = pinned(plan), plan.rows
        self._bands: dict[tuple[int, int, int, int, int], Band] = {}
        self._memory = [lane_array(0, dtype)] * 6

    def band(self, channel: StackedChannel) -> Band:
        """The memory for the size and tap window of `channel`."""
        lines, width = channel.taps.shape
        key = (channel.first, width, channel.users, channel.antennas, lines | 255)
        if key not in self._bands:
            if len(self._bands) >= 64:
                self._bands.clear()
            self._bands[key] = pinned(self._make_band(*key))
        return self._bands[key]

    def _make_band(self, first: int, width: int, users: int, antennas: int, lines: int) -> Band:
        n, c1, block = self._waveform.n, self._waveform.c1, 1 if self._by_columns else users
        samples, rows = np.arange(n), np.arange(n * block + n * block % 2)
        reach = block * np.maximum(0, samples - width + 1).repeat(block)
        starts = (np.minimum.reduceat(reach, rows[::2]) // 2 * 2).repeat(2)
        first_filled = (n - width + 1) * block // 2 * 2
        ends = np.cumsum(rows - starts * (rows < first_filled) + 1)
        vectors = 2 * (n * users + 1), self.fft_size * users
        sizes = n * users * width * antennas, ends[-1], lines * (width + 2), users, *vectors
        self._memory = [
            held if len(held) >= size else lane_array(size, self._dtype)
            for held, size in zip(self._memory, sizes, strict=True)
        ]
        dechirp = chirp(c1, samples[:, None] - first - np.arange(width)) * chirp(-c1, samples)[:, None]
        chirps = dechirp.astype(self._complex), chirp(self._waveform.c2, samples)
        negligible, layout = float(_CUT_OFF * np.finfo(self._dtype).eps) ** 2, (starts, 0 * starts, ends - 1 - rows)
        return Band(first, users, antennas, block, first_filled, negligible, *chirps, *layout, *self._memory)


@inner_kernel
def _load_lines(
    band: Band, doppler: Array, line_taps: Array, bounds: Array, starts: Array, group: int, link: int
) -> int:
    """Put one link of each symbol of a group in `band.lines`, as it is at the symbol's start. Counts the lines."""
    (n, width), links, lines, count = band.dechirp.shape, band.users * band.antennas, band.lines, 0
    channels = (len(bounds) - 1) // links
    for j in range(LANES):
        own = min(group + j, len(starts) - 1) * channels // len(starts) * links + link
        count = max(count, bounds[own + 1] - bounds[own])
    for row in range(count * (width + 2)):
        store(lines, row, 0.0)
    for j in range(LANES):
        symbol = min(group + j, len(starts) - 1)
        own = symbol * channels // len(starts) * links + link
        for q in range(bounds[own], bounds[own + 1]):
            row, angle = (q - bounds[own]) * (width + 2), 2 * np.pi * doppler[q] / n
            lines[row, 0, j], lines[row, 1, j] = np.cos(angle * starts[symbol]), np.sin(angle * starts[symbol])
            # exp(j·angle) − 1 keeps the digits of a small angle, so the phasor does not drift.
            sine, cosine = np.sin(angle / 2), np.cos(angle / 2)
            lines[row + 1, 0, j], lines[row + 1, 1, j] = -2 * sine * sine, 2 * sine * cosine
            for tap in range(width):
                lines[row + 2 + tap, 0, j], lines[row + 2 + tap, 1, j] = line_taps[q, tap].real, line_taps[q, tap].imag
    return count


@inner_kernel
def fill_taps(band: Band, doppler: Array, line_taps: Array, bounds: Array, starts: Array, group: int) -> None:
    """Set H for the symbols of one group. Leave each user's mean diagonal of H Hᴴ in `band.loading`."""
    n, width = band.dechirp.shape
    users, antennas, taps, lines = band.users, band.antennas, band.taps, band.lines
    for user in range(users):
        store(band.loading, user, 0.0)
        zero = load(band.loading, user)
        total = zero.real
        for antenna in range(antennas):
            rows = (width + 2) * _load_lines(band, doppler, line_taps, bounds, starts, group, user * antennas + antenna)
            for i in range(n):
                for tap in range(width):
                    value = zero
                    for row in range(0, rows, width + 2):
                        value += load(lines, row) * load(lines, row + 2 + tap)
                    value *= band.dechirp[i, tap]
                    store(taps, ((i * users + user) * width + tap) * antennas + antenna, value)
                    total += (value * value.conjugate()).real
                for row in range(0, rows, width + 2):
                    store(lines, row, load(lines, row) + load(lines, row) * load(lines, row + 1))
        store(band.loading, user, total * (1.0 / n))


@inner_kernel
def _clear_factor(band: Band) -> None:
    for i in range(band.offsets[-1] + len(band.offsets)):
        store(band.factor, i, _FLOOR)


@inner_kernel
def _inner_product(lanes: Array, a: int, b: int, step: int, count: int) -> Any:
    """Σ_k lanes[a + k · step] · conj(lanes[b + k · step]), for a `count` of 1 or more."""
    last = (count - 1) * step
    even = load(lanes, a + last) * load(lanes, b + last).conjugate() * (count % 2)
    odd = even * 0.0
    for k in range(0, last, 2 * step):
        even += load(lanes, a + k) * load(lanes, b + k).conjugate()
        odd += load(lanes, a + k + step) * load(lanes, b + k + step).conjugate()
    return even + odd


@inner_kernel
def gram_of_rows(band: Band) -> None:
    """Put H Hᴴ in `band.factor`."""
    n, width = band.dechirp.shape
    users, antennas, taps, factor, offsets = band.users, band.antennas, band.taps, band.factor, band.offsets
    length = width * antennas

    def add(row: int, column: int, value: Any, wraps: bool) -> None:
        # An entry that wraps round lies above the diagonal, so its mirror image is the one that is stored.
        if wraps:
            store(factor, offsets[column] + row, load(factor, offsets[column] + row) + value.conjugate())
        elif column <= row:
            store(factor, offsets[row] + column, load(factor, offsets[row] + column) + value)

    _clear_factor(band)
    zero = join(load(band.loading, 0).real * 0.0, 0.0)
    for i in range(n):
        for distance in range(width):
            wraps, shift = i < distance, distance * antennas
            j = i - distance + n if wraps else i - distance
            for r in range(i * users, (i + 1) * users - 1, 2):
                for c in range(j * users, (j + 1) * users - 1, 2):
                    s00 = s01 = s10 = s11 = zero
                    for k in range(length - shift):
                        a0, a1 = load(taps, r * length + shift + k), load(taps, (r + 1) * length + shift + k)
                        b0, b1 = load(taps, c * length + k).conjugate(), load(taps, (c + 1) * length + k).conjugate()
                        s00, s01, s10, s11 = s00 + a0 * b0, s01 + a0 * b1, s10 + a1 * b0, s11 + a1 * b1
                    add(r, c, s00, wraps)
                    add(r, c + 1, s01, wraps)
                    add(r + 1, c, s10, wraps)
                    add(r + 1, c + 1, s11, wraps)
            # Of an odd number of users, the last has no partner: that leaves the block's last row and column.
            for edge in range(2 * users - 1 if users % 2 else 0):
                r, c = i * users + min(edge, users - 1), j * users + min(2 * users - 2 - edge, users - 1)
                add(r, c, _inner_product(taps, r * length + shift, c * length, 1, length - shift), wraps)


@inner_kernel
def gram_of_columns(band: Band) -> None:
    """Put Hᴴ H in `band.factor`, for an H of one block of columns."""
    n, width = band.dechirp.shape
    users, taps, factor, offsets = band.users, band.taps, band.factor, band.offsets
    _clear_factor(band)
    for i in range(n):
        sample, step = (i + band.first) % n, users * width + 1
        for distance in range(width):
            total = join(load(band.loading, 0).real * 0.0, 0.0)
            # Column i of H runs down a diagonal of `taps`, to the symbol's last sample and then on from its first.
            count = min(width - distance, n - sample)
            for user in range(users):
                own = (sample * users + user) * width
                total += _inner_product(taps, own + distance, own, step, count)
                if count < width - distance:
                    own = user * width + count
                    total += _inner_product(taps, own + distance, own, step, width - distance - count)
            # An entry that wraps round lies above the diagonal, so its mirror image is the one that is stored.
            if i >= distance:
                at = offsets[i] + i - distance
            else:
                at, total = offsets[i - distance + n] + i, total.conjugate()
            store(factor, at, load(factor, at) + total)


@inner_kernel
def _largest(values: Any) -> float:
    largest = 0.0
    for j in range(LANES):
        largest = max(largest, lane(values, j))
    return largest


@inner_kernel
def factorise(band: Band) -> None:
    """Factor the matrix in `band.factor`, with `band.loading` added to its diagonal. It overwrites `band.signal`."""
    factor, starts, fills, offsets = band.factor, band.starts, band.fills, band.offsets
    # Rows i and i + 1 of L D, interleaved.
    scaled = band.signal
    for i in range(0, len(starts), 2):
        upper, lower, start = offsets[i], offsets[i + 1], starts[i]
        loading0, loading1 = load(band.loading, i % band.block).real, load(band.loading, (i + 1) % band.block).real
        pivot0, pivot1 = load(factor, upper + i).real + loading0, load(factor, lower + i + 1).real + loading1
        between, stretch = load(factor, lower + i), loading0 * 0.0
        j, fill = (0, start) if i >= band.first_filled else (start, 0)
        # The fill is looked at in stretches as long as the band is wide, since that is how far back it reaches.
        stretch_end = width = i + 2 - start
        while j < i:
            left, right = offsets[j], offsets[j + 1]
            s00, s01 = load(factor, upper + j), load(factor, upper + j + 1)
            s10, s11 = load(factor, lower + j), load(factor, lower + j + 1)
            # The columns that both pairs of rows have: in both fills, in this fill and that band, and in both bands.
            for part in range(0 if fill else 2, 3):
                low = 0 if part == 0 else starts[j] if part == 1 else max(start, starts[j])
                for k in range(low, min(fills[j], fill) if part == 0 else min(fill, j) if part == 1 else j):
                    a0, a1 = load(scaled, 2 * k), load(scaled, 2 * k + 1)
                    b0, b1 = load(factor, left + k).conjugate(), load(factor, right + k).conjugate()
                    s00, s01, s10, s11 = s00 - a0 * b0, s01 - a0 * b1, s10 - a1 * b0, s11 - a1 * b1
            coupling = load(factor, right + j).conjugate()
            for column, s0, s1 in ((j, s00, s10), (j + 1, s01 - s00 * coupling, s11 - s10 * coupling)):
                inverse = load(factor, offsets[column] + column).real
                l0, l1 = s0 * inverse, s1 * inverse
                store(scaled, 2 * column, s0)
                store(scaled, 2 * column + 1, s1)
                store(factor, upper + column, l0)
                store(factor, lower + column, l1)
                pivot0, pivot1 = pivot0 - (s0 * l0.conjugate()).real, pivot1 - (s1 * l1.conjugate()).real
                between -= s1 * l0.conjugate()
                stretch += (l0 * l0.conjugate() + l1 * l1.conjugate()).real
            j += 2
            if stretch_end <= j < fill:
                if _largest(stretch) < band.negligible:
                    j, fill = start, j
                stretch, stretch_end = stretch * 0.0, j + width
        fills[i] = fills[i + 1] = fill
        # No pivot is below the loading, except by rounding.
        inverse = divide(1.0, maximum(pivot0, loading0))
        pivot1 -= (between * between.conjugate()).real * inverse
        store(factor, upper + i, inverse)
        store(factor, lower + i, between * inverse)
        store(factor, lower + i + 1, divide(1.0, maximum(pivot1, loading1)))


@inner_kernel
def solve(band: Band, signal: Array) -> None:
    """Replace the lanes `signal` by the inverse of the factored matrix times them."""
    factor, starts, fills, offsets = band.factor, band.starts, band.fills, band.offsets
    rows = len(starts)

    def take(j: int, upper: int, lower: int, s0: Any, s1: Any) -> None:
        taken = load(factor, upper + j).conjugate() * s0 + load(factor, lower + j).conjugate() * s1
        store(signal, j, load(signal, j) - taken)

    for i in range(len(band.dechirp) * band.block, rows):
        store(signal, i, 0.0)
    for i in range(0, rows, 2):
        upper, lower = offsets[i], offsets[i + 1]
        s0, s1 = load(signal, i), load(signal, i + 1)
        for j in range(fills[i]):
            s0, s1 = s0 - load(factor, upper + j) * load(signal, j), s1 - load(factor, lower + j) * load(signal, j)
        for j in range(starts[i], i):
            s0, s1 = s0 - load(factor, upper + j) * load(signal, j), s1 - load(factor, lower + j) * load(signal, j)
        store(signal, i, s0)
        store(signal, i + 1, s1 - load(factor, lower + i) * s0)
    for i in range(rows):
        store(signal, i, load(signal, i) * load(factor, offsets[i] + i).real)
    for i in range(rows - 2, -1, -2):
        upper, lower = offsets[i], offsets[i + 1]
        s1 = load(signal, i + 1)
        s0 = load(signal, i) - load(factor, lower + i).conjugate() * s1
        store(signal, i, s0)
        for j in range(fills[i]):
            take(j, upper, lower, s0, s1)
        for j in range(starts[i], i):
            take(j, upper, lower, s0, s1)


@inner_kernel
def load_symbols(band: Band, fft: FftPlan, symbols: Array, group: int, into: Array) -> None:
    """Put one group of `symbols` (users, k, N) in lanes like `band.spectra`, with the subcarrier chirp on."""
    users, count, n = symbols.shape
    for user in range(users):
        own = into[user * fft.rows :]
        for j in range(LANES):
            symbol = symbols[user, min(group + j, count - 1)]
            for i in range(n):
                value = symbol[np.uintp(fft.order[i])]  # unsigned, so numba does not test it for wrapping
                own[i, 0, j], own[i, 1, j] = value.real, value.imag
        for i in range(n):
            store(own, i, load(own, i) * band.subcarrier_chirp[fft.order[i]])


@inner_kernel
def to_signal(band: Band, fft: FftPlan) -> None:
    """Transform each user's part of `band.spectra` to time, unscaled, and interleave them in `band.signal`."""
    users, signal = band.users, band.signal
    for user in range(users):
        spectrum = band.spectra[user * fft.rows :]
        backward(spectrum, fft)
        for i in range(len(fft.order)):
            store(signal, i * users + user, load(spectrum, i))


@inner_kernel
def to_spectra(band: Band, fft: FftPlan) -> None:
    """The way back: N times the inverse of `to_signal`. It leaves `band.signal` as it is."""
    users, signal = band.users, band.signal
    for user in range(users):
        spectrum = band.spectra[user * fft.rows :]
        for i in range(len(fft.order)):
            store(spectrum, i, load(signal, i * users + user))
        forward(spectrum, fft)


@inner_kernel
def matched_filter(band: Band, antenna: int) -> None:
    """Put one antenna's N samples of Hᴴ · `band.signal` at the start of `band.spectra`."""
    n, width = band.dechirp.shape
    users, antennas, taps, signal = band.users, band.antennas, band.taps, band.signal
    for i in range(n):
        total = join(load(signal, 0).real * 0.0, 0.0)
        for user in range(users):
            for tap in range(width):
                sample = i + band.first + tap
                row = (sample - n if sample >= n else sample) * users + user
                total += load(taps, (row * width + tap) * antennas + antenna).conjugate() * load(signal, row)
        store(band.spectra, i, total)


@inner_kernel
def write_symbols(band: Band, fft: FftPlan, group: int, out: Array) -> None:
    """Write the DAFT of the first N samples of `band.spectra`, over N, to one group of `out` (k, N)."""
    n, spectrum = len(fft.order), band.spectra
    forward(spectrum, fft)
    for i in range(n):
        store(spectrum, i, load(spectrum, i) * (band.subcarrier_chirp[fft.order[i]].conjugate() * (1.0 / n)))
    for j in range(min(LANES, len(out) - group)):
        symbol = out[group + j]
        for i in range(n):
            symbol[np.uintp(fft.order[i])] = complex(spectrum[i, 0, j], spectrum[i, 1, j])


@inner_kernel
def write_antennas(band: Band, fft: FftPlan, group: int, out: Array) -> None:
    """Write the DAFT of Hᴴ · `band.signal`, over N, to one group of `out` (antennas, k, N)."""
    for antenna in range(band.antennas):
        matched_filter(band, antenna)
        write_symbols(band, fft, group, out[antenna])


@inner_kernel
def write_samples(band: Band, time_chirp: Array, group: int, out: Array, usable: Array) -> None:
    """Write the symbols Hᴴ · `band.signal` with their prefixes to one group of `out` (antennas, k, prefix + N).

    Each gets a mean power of 1 over all antennas. One that is zero or not finite is silence, and is not `usable`.
    """
    n, spectrum, count = len(band.dechirp), band.spectra, min(LANES, len(usable) - group)
    prefix, total = len(time_chirp) - n, load(band.loading, 0).real * 0.0
    for antenna in range(band.antennas):
        matched_filter(band, antenna)
        for i in range(n):
            total += (load(spectrum, i) * load(spectrum, i).conjugate()).real
        for j in range(count):
            symbol = out[antenna, group + j]
            for i in range(prefix + n):
                k = np.uintp(i - prefix if i >= prefix else i - prefix + n)
                symbol[i] = complex(spectrum[k, 0, j], spectrum[k, 1, j]) * time_chirp[i]
    for j in range(count):
        finite = 0 < lane(total, j) < np.inf
        usable[group + j] &= finite
        scale = np.float32(np.sqrt(n / lane(total, j)))
        for antenna in range(band.antennas):
            symbol = out[antenna, group + j]
            for i in range(prefix + n):
                symbol[i] = complex(symbol[i].real * scale, symbol[i].imag * scale) if finite else np.complex64(0)


@kernel
def _invert(
    band: Band,
    fft: FftPlan,
    doppler: Array,
    taps: Array,
    bounds: Array,
    starts: Array,
    values: Array,
    ridge: float,
    floor: float,
    by_columns: bool,
    gain: float,
) -> Array:
    out = np.empty((band.antennas, *values.shape[1:]), values.dtype)
    for group in range(0, len(starts), LANES):
        fill_taps(band, doppler, taps, bounds, starts, group)
        if by_columns:
            for user in range(1, band.users):
                store(band.loading, 0, load(band.loading, 0) + load(band.loading, user))
            gram_of_columns(band)
        else:
            gram_of_rows(band)
        for user in range(band.users):
            store(band.loading, user, maximum(load(band.loading, user).real * floor + _FLOOR, ridge))
        factorise(band)
        load_symbols(band, fft, values, group, band.spectra)
        to_signal(band, fft)
        if by_columns:
            matched_filter(band, 0)
            solve(band, band.spectra)
            write_symbols(band, fft, group, out[0])
        else:
            solve(band, band.signal)
            write_antennas(band, fft, group, out)
    flat = out.ravel()
    for i in range(len(flat)):
        flat[i] *= gain
    return out


class RegularisedInverse:
    """Hᴴ (H Hᴴ + ρI)⁻¹ v: the MMSE precoder of a wanted v, and the MMSE equaliser of a received one.

    Args:
        waveform: the waveform.
        dtype: float32, or float64 where ρ is too small for that.
        by_columns: compute it as (Hᴴ H + ρI)⁻¹ Hᴴ v, for an H of one block of columns. The cost is then linear in
            the blocks of rows.
    """

    def __init__(self, waveform: Waveform, dtype: Any = np.float32, by_columns: bool = False) -> None:
        self._workspace, self._by_columns = Workspace(waveform, dtype, by_columns), by_columns
        self._floor = 100 * float(np.finfo(dtype).eps)

    def apply(self, channel: StackedChannel, values: Array, ridge: float, starts: Array, gain: float = 1.0) -> Array:
        """From `values` (users, k, n) to `gain` times (antennas, k, n).

        The channel must be near unit power. It checks no shapes.
        """
        band, fft = self._workspace.band(channel), self._workspace.fft
        lines = channel.doppler, channel.taps, channel.bounds
        return _invert(band, fft, *lines, starts, values, ridge, self._floor, self._by_columns, gain)
