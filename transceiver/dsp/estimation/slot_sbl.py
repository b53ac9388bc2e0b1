"""SBL on the deadline path: from a slot's samples to its snapshots in one kernel call, with the pilots in lanes.

The DAFT is unitary, so it is applied once to the dictionary and never to a pilot.

Where slots follow each other closely, the variances are learned from many and held for the next ones. The posterior
mean is then one matrix times each pilot:

    μ = A⁻¹ Φᴴ y,        A = Φᴴ Φ + β diag(1/α).

The evidence says whether they still hold, since (‖y‖² − yᴴ Φ A⁻¹ Φᴴ y) / N has the mean β. A slot for which it is far
from that is fitted by itself.
"""

import math
from collections import deque

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.estimation.dictionary import Dictionary, Snapshots, occupied_taps
from transceiver.dsp.estimation.sbl import EmOptions, run_em
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.simd import LANES, lane, lane_array, load
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.support.errors import NumericalError

# Held variances are learned from the pilots of this many slots, and kept for at most this many calls of `learn`.
_SLOTS, _HELD_CALLS = 16, 8
# They no longer hold if the noise that a slot shows is off by this many standard deviations.
_OUTLIER = 5.0
# The power of samples that float32 can still square.
_MIN_POWER, _MAX_POWER = 1e-30, 1e30
# Over the pilots' power. Sums in float32 cannot show less noise.
_MIN_NOISE = 1e-6


@inner_kernel
def _load_pilots(symbols: Array, rows: Array, n: int, pilots: Array) -> float:
    """Put the last `n` samples of these `rows` in lanes, group after group. Returns their energy."""
    prefix, total = symbols.shape[1] - n, 0.0
    for k in range(len(rows)):
        own, group = symbols[rows[k], prefix:], pilots[k // LANES * n :]
        for i in range(n):
            group[i, 0, k % LANES], group[i, 1, k % LANES] = own[i].real, own[i].imag
            total += np.float64(own[i].real) ** 2 + np.float64(own[i].imag) ** 2
    return total


@inner_kernel
def _project(matrix: Array, pilots: Array, out: Array) -> None:
    """out[r, k] = Σ_i matrix[r, i] · pilot k's sample i."""
    (rows, n), count = matrix.shape, out.shape[1]
    # Two rows at a time keep four sums going. An odd last row is its own partner.
    for r in range(0, rows, 2):
        other = min(r + 1, rows - 1)
        for first in range(0, count, LANES):
            base = first // LANES * n
            a, b = load(pilots, base) * matrix[r, 0], load(pilots, base) * matrix[other, 0]
            for i in range(1, n):
                a, b = a + load(pilots, base + i) * matrix[r, i], b + load(pilots, base + i) * matrix[other, i]
            for j in range(min(LANES, count - first)):
                out[r, first + j] = complex(lane(a.real, j), lane(a.imag, j))
                out[other, first + j] = complex(lane(b.real, j), lane(b.imag, j))


@kernel
def _fit(
    symbols: Array,
    rows: Array,
    pilots: Array,
    screen: Array,
    noise_gain: Array,
    matched: Array,
    gram: Array,
    symbol_means: Array,
    options: EmOptions,
) -> tuple[Array, int, float]:
    """The snapshots, their first tap, and the noise variance, which is NaN if the samples are of no use.

    The arrays are `Dictionary`'s. An empty `screen` fits every tap.
    """
    count, n, width, per_delay = len(rows), matched.shape[1], len(noise_gain), len(symbol_means)
    total, first, stop = _load_pilots(symbols, rows, n, pilots), width - width, width
    if not _MIN_POWER < total / (count * n) < _MAX_POWER:
        return np.zeros((count, width), np.complex128), first, 0.0 if total < 1 else np.nan
    if len(screen):
        projections = np.empty((len(screen), count), np.complex128)
        _project(screen, pilots, projections)
        low, high, _ = occupied_taps(projections, noise_gain, total, n - (len(screen) - width))
        first, stop = max(low - 1, 0), min(high + 2, width)
    correlations = np.empty(((stop - first) * per_delay, count), np.complex128)
    _project(matched[first * per_delay : stop * per_delay], pilots, correlations)
    gains, noise_var, _ = run_em(gram, first * per_delay, correlations, np.sqrt(total / (count * n)), n, options)
    taps = np.zeros((count, stop - first), np.complex128)
    for atom in range(len(gains)):
        for k in range(count):
            taps[k, atom // per_delay] += gains[atom, k] * symbol_means[atom % per_delay]
    return taps, first, noise_var


@inner_kernel
def _apply_held(symbols: Array, rows: Array, pilots: Array, posterior: Array, projections: Array, taps: Array) -> float:
    """Set the snapshots `taps` from the first rows of `posterior`. Returns the noise variance that the others show."""
    (count, width), n = taps.shape, posterior.shape[1]
    total = unexplained = _load_pilots(symbols, rows, n, pilots)
    _project(posterior, pilots, projections)
    for k in range(count):
        for tap in range(width):
            taps[k, tap] = projections[tap, k]
        for r in range(width, len(posterior)):
            unexplained -= projections[r, k].real ** 2 + projections[r, k].imag ** 2
    return max(unexplained, _MIN_NOISE * total) / (count * n)


class SlotSbl:
    """For slots with pilots in `rows`, on a `dictionary` that is not wide. With `held`, call `learn` every few slots.

    Attributes:
        refits: the slots that have been fitted by themselves since the held variances were learned.
    """

    def __init__(
        self, waveform: Waveform, dictionary: Dictionary, rows: Array, laplace: bool, held: bool = False
    ) -> None:
        self._waveform, self._dictionary, self._rows = waveform, dictionary, rows
        self._options = laplace, _MIN_NOISE, 0.05, 20
        self._pilots = lane_array(-(-len(rows) // LANES) * waveform.n, np.float32)
        self._matched = self._on_samples(dictionary.atoms.conj())
        screen = self._on_samples(dictionary.screening_rows(len(rows))).astype(np.complex64)
        matched = self._matched.astype(np.complex64)
        self._tables = screen, dictionary.noise_gain, matched, dictionary.gram, dictionary.symbol_means
        self._recent = deque[Array](maxlen=_SLOTS * held)
        self._projections = np.empty((dictionary.width + len(matched), len(rows)), complex)
        self._posterior, self._held_noise = np.zeros((len(self._projections), waveform.n), np.complex64), 0.0
        self._tap_gain = dictionary.tap_noise_gain(0, dictionary.width)
        self._tolerance = math.exp(_OUTLIER / math.sqrt(len(rows) * waveform.n))
        self.refits, self._age, self._noise_scale = 0, 0, 1.0

    def snapshots(self, symbols: Array) -> Snapshots:
        """Of one antenna's complex64 samples (symbols, prefix + n). Unusable ones raise NumericalError."""
        if self._held_noise:
            taps = np.empty((len(self._rows), self._dictionary.width), complex)
            noise_var = _apply_held(symbols, self._rows, self._pilots, self._posterior, self._projections, taps)
            noise_var *= self._noise_scale
            if 1 / self._tolerance < noise_var / self._held_noise < self._tolerance:
                self._recent.append(symbols)
                return Snapshots(taps, 0, noise_var, noise_var * self._tap_gain)
        taps, first, noise_var = _fit(symbols, self._rows, self._pilots, *self._tables, self._options)
        if math.isnan(noise_var):
            raise NumericalError("a received pilot holds NaN, infinity or values too large to compute with")
        self._recent.append(symbols)
        self.refits += 1
        return Snapshots(taps, first, noise_var, noise_var * self._dictionary.tap_noise_gain(first, taps.shape[1]))

    def learn(self) -> None:
        """Learn the held variances again, if that is due."""
        self._age += 1
        if not self._recent or (self._held_noise and self.refits < 2 and self._age < _HELD_CALLS):
            return
        dictionary, n = self._dictionary, self._waveform.n
        pilots = np.array(self._recent)[:, self._rows, -n:].reshape(-1, n).astype(complex)
        self._held_noise = self.refits = self._age = 0
        if (level := math.sqrt(energy(pilots) / pilots.size)) ** 2 < _MIN_POWER:
            return
        _, noise_var, variances = run_em(dictionary.gram, 0, self._matched @ pilots.T, level, n, self._options)
        # A tap that has been empty may rise meanwhile. So each keeps the variance of its estimate's noise.
        slowest = abs(dictionary.doppler) == abs(dictionary.doppler).min()
        variances = np.maximum(variances, slowest * noise_var * self._tap_gain)
        whitening = np.linalg.inv(np.linalg.cholesky(dictionary.gram + np.diag(noise_var / variances)))
        whitened = whitening @ self._matched
        self._posterior[:] = np.vstack((dictionary.taps_of(whitening.conj().T @ whitened).T, whitened))
        # Atoms whose variances are larger than they need be explain some of the noise too.
        unexplained = max(level**2 - energy(whitened @ pilots.T) / pilots.size, _MIN_NOISE * level**2)
        self._held_noise, self._noise_scale = noise_var, noise_var / unexplained

    def _on_samples(self, matrix: Array) -> Array:
        """The rows that do to a symbol's last N samples what those of `matrix` do to its subcarrier values."""
        return np.ascontiguousarray(self._waveform.modulate(matrix.conj())[:, self._waveform.prefix :].conj())
