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
from typing import NamedTuple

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


class HeldSbl(NamedTuple):
    """What gives the snapshots of slots with pilots in `rows`, under held variances.

    Attributes:
        posterior: its first rows give the taps, and the others the part of a pilot that the atoms explain.
        noise: β, which is 0 while no variances are held, and the factor from the unexplained power to it.
        tolerance: the factor by which a slot's noise may be off.
        tap_gain: a snapshot's noise over β.
        pilots, projections: room to work in.
    """

    rows: Array
    posterior: Array
    noise: Array
    tolerance: float
    tap_gain: float
    pilots: Array
    projections: Array


@inner_kernel
def held_snapshots(held: HeldSbl, symbols: Array, taps: Array) -> float:
    """Set `taps` (pilots, width). Returns the noise variance, or 0 if that shows that the variances do not hold."""
    (count, width), n, projections = taps.shape, held.posterior.shape[1], held.projections
    total = unexplained = _load_pilots(symbols, held.rows, n, held.pilots)
    _project(held.posterior, held.pilots, projections)
    for k in range(count):
        for tap in range(width):
            taps[k, tap] = projections[tap, k]
        for r in range(width, len(projections)):
            unexplained -= projections[r, k].real ** 2 + projections[r, k].imag ** 2
    noise_var = max(unexplained, _MIN_NOISE * total) / (count * n) * held.noise[1]
    return noise_var if held.noise[0] / held.tolerance < noise_var < held.noise[0] * held.tolerance else 0.0


class SlotSbl:
    """For slots with pilots in `rows`, on a `dictionary` that is not wide. With `held`, call `learn` every few slots.

    Attributes:
        held: for `held_snapshots`. Whoever calls that adds the slot's samples to `recent`.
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
        self.recent = deque[Array](maxlen=_SLOTS * held)
        projections = np.empty((dictionary.width + len(matched), len(rows)), complex)
        posterior = np.zeros((len(projections), waveform.n), np.complex64)
        tolerance = _OUTLIER / math.sqrt(len(rows) * waveform.n)
        figures = np.zeros(2), math.exp(tolerance), float(dictionary.tap_noise_gain(0, dictionary.width))
        self.held, self.refits, self._age = HeldSbl(rows, posterior, *figures, self._pilots, projections), 0, 0

    def snapshots(self, symbols: Array) -> Snapshots:
        """Of one antenna's complex64 samples (symbols, prefix + n). Unusable ones raise NumericalError."""
        if self.held.noise[0]:
            taps = np.empty((len(self._rows), self._dictionary.width), complex)
            if noise_var := held_snapshots(self.held, symbols, taps):
                self.recent.append(symbols)
                return Snapshots(taps, 0, noise_var, noise_var * self.held.tap_gain)
        taps, first, noise_var = _fit(symbols, self._rows, self._pilots, *self._tables, self._options)
        if math.isnan(noise_var):
            raise NumericalError("a received pilot holds NaN, infinity or values too large to compute with")
        self.recent.append(symbols)
        self.refits += 1
        return Snapshots(taps, first, noise_var, noise_var * self._dictionary.tap_noise_gain(first, taps.shape[1]))

    def learn(self) -> None:
        """Learn the held variances again, if that is due."""
        self._age += 1
        if not self.recent or (self.held.noise[0] and self.refits < 2 and self._age < _HELD_CALLS):
            return
        dictionary, n = self._dictionary, self._waveform.n
        pilots = np.array(self.recent)[:, self._rows, -n:].reshape(-1, n).astype(complex)
        self.held.noise[0] = self.refits = self._age = 0
        if (level := math.sqrt(energy(pilots) / pilots.size)) ** 2 < _MIN_POWER:
            return
        _, noise_var, variances = run_em(dictionary.gram, 0, self._matched @ pilots.T, level, n, self._options)
        # A tap that has been empty may rise meanwhile. So each keeps the variance of its estimate's noise.
        slowest = abs(dictionary.doppler) == abs(dictionary.doppler).min()
        variances = np.maximum(variances, slowest * noise_var * self.held.tap_gain)
        whitening = np.linalg.inv(np.linalg.cholesky(dictionary.gram + np.diag(noise_var / variances)))
        whitened = whitening @ self._matched
        self.held.posterior[:] = np.vstack((dictionary.taps_of(whitening.conj().T @ whitened).T, whitened))
        # Atoms whose variances are larger than they need be explain some of the noise too.
        unexplained = max(level**2 - energy(whitened @ pilots.T) / pilots.size, _MIN_NOISE * level**2)
        self.held.noise[:] = noise_var, noise_var / unexplained

    def _on_samples(self, matrix: Array) -> Array:
        """The rows that do to a symbol's last N samples what those of `matrix` do to its subcarrier values."""
        return np.ascontiguousarray(self._waveform.modulate(matrix.conj())[:, self._waveform.prefix :].conj())
