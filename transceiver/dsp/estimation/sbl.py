"""Sparse Bayesian learning of the channel (Algorithm 1 of the paper), in its complex-valued form.

For K pilots that share the variances α, each expectation-maximisation step is

    Σ = (Φᴴ Φ / β + diag(1/α))⁻¹,        μ_k = Σ Φᴴ y_k / β,        E_i = Σ_k |μ_ik|² + K Σ_ii,
    α_i = 2 E_i / (K + √(K² + 2 λ E_i)),  which is E_i / K without the Laplace prior,
    β = (Σ_k ‖y_k − Φ μ_k‖² + K β Σ_i (1 − Σ_ii / α_i)) / (K N),
    λ = (M − 1 + ν/2) / (Σ α_i / 2 + ν/2),        log(ν/2) + 1 − ψ(ν/2) + log λ − λ = 0.

The hierarchy is that of Babacan, Molina and Katsaggelos (2010). β is the noise variance.
"""

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array, energy
from transceiver.dsp.estimation.dictionary import GridEstimator
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, lane, load, store
from transceiver.dsp.waveform.afdm import Waveform

# Relative to the received power. It keeps the factorisation well posed when there is no noise.
_MIN_NOISE = 1e-10
# Left free, ν falls to 0 and λ diverges at low SNR, until every path is taken for noise.
_MIN_HALF_SHAPE = 2.0
_MAX_ITERATIONS = 100_000
EmOptions = tuple[bool, float, float, int]
"""Whether the prior is Laplace's, the least noise over the received power, the tolerance, and the most steps."""


@kernel
def _half_shape(rate: float) -> float:
    """ν/2 for the rate λ: the root of log x − ψ(x) = λ − log λ − 1, within 1.5 % by Minka's closed form."""
    target = max(rate - np.log(rate) - 1, 1e-9)
    return (3 - target + np.sqrt((target - 3) ** 2 + 24 * target)) / (12 * target)


@kernel
def _cholesky(gram: Array, noise: float, variances: Array, factor: Array) -> None:
    """The lower factor of gram + noise · diag(1/variances), with its diagonal inverted."""
    for i in range(len(variances)):
        for j in range(i + 1):
            total = gram[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k].conjugate()
            if j < i:
                factor[i, j] = total * factor[j, j].real
            else:
                factor[i, i] = 1 / np.sqrt(max(total.real, 0.0) + noise / variances[i])


@kernel
def _inverse_diagonal(factor: Array, work: Array, out: Array) -> None:
    size = len(out)
    for start in range(0, size, LANES):
        columns = min(LANES, size - start)
        total = load(work, 0).real * 0.0
        for i in range(start, size):
            store(work, i, 0.0)
            if i - start < columns:
                work[i, 0, i - start] = 1.0
            value = load(work, i)
            for k in range(start, i):
                value -= load(work, k) * factor[i, k]
            value *= factor[i, i].real
            store(work, i, value)
            total += (value * value.conjugate()).real
        for j in range(columns):
            out[start + j] = lane(total, j)


@kernel
def _posterior_means(factor: Array, matched: Array, means: Array, energies: Array) -> float:
    """Solve for every pilot's μ. Set `energies` to Σ_k |μ_ik|², and return Σ_k μ_kᴴ Φᴴ y_k."""
    size = len(energies)
    energies[:] = 0
    fitted = load(matched, 0).real * 0.0
    for base in range(0, len(matched), size):
        for i in range(size):
            value = load(matched, base + i)
            for k in range(i):
                value -= load(means, base + k) * factor[i, k]
            value *= factor[i, i].real
            store(means, base + i, value)
            fitted += (value * value.conjugate()).real
        for i in range(size - 1, -1, -1):
            value = load(means, base + i)
            for k in range(size - 1, i, -1):
                value -= load(means, base + k) * factor[k, i].conjugate()
            value *= factor[i, i].real
            store(means, base + i, value)
            mean_power = (value * value.conjugate()).real
            for j in range(LANES):
                energies[i] += lane(mean_power, j)
    explained = 0.0
    for j in range(LANES):
        explained += lane(fitted, j)
    return explained


@kernel
def run_em(
    whole_gram: Array, first: int, correlations: Array, level: float, n: int, options: EmOptions
) -> tuple[Array, float, Array]:
    """Run EM on the atoms from `first` on, given Φᴴ y and the data's RMS. Return μ (atoms, pilots), β and α."""
    (size, pilots), (laplace, min_noise, tolerance, max_steps) = correlations.shape, options
    # The prior on λ is not free of scale, so both the data and the atoms are brought to unit power.
    atom_level = np.sqrt(whole_gram[0, 0].real / n)
    gram, variances = np.empty((size, size), np.complex128), np.full(size, 1e-12)
    matched, work = np.zeros((-(-pilots // LANES) * size, 2, LANES)), np.zeros((size, 2, LANES))
    means = np.empty(matched.shape)
    for i in range(size):
        for j in range(size):
            gram[i, j] = whole_gram[first + i, first + j] * atom_level**-2
        for k in range(pilots):
            value, row = correlations[i, k] * (1 / (level * atom_level)), k // LANES * size + i
            matched[row, 0, k % LANES], matched[row, 1, k % LANES] = value.real, value.imag
            variances[i] += (value.real**2 + value.imag**2) / (3 * pilots * n**2)
    factor, diagonal, energies = np.empty((size, size), np.complex128), np.empty(size), np.empty(size)
    noise, rate, half_shape = 0.01, 0.0, _MIN_HALF_SHAPE
    for _ in range(max_steps):
        _cholesky(gram, noise, variances, factor)
        _inverse_diagonal(factor, work, diagonal)
        misfit = pilots * n - _posterior_means(factor, matched, means, energies)
        determined = change = total = total_squared = 0.0
        for i in range(size):
            misfit -= noise * energies[i] / variances[i]
            determined += 1 - noise * diagonal[i] / variances[i]
            moment = energies[i] + pilots * noise * diagonal[i]
            updated = max(2 * moment / (pilots + np.sqrt(pilots**2 + 2 * rate * moment)), 1e-30)
            change += (updated - variances[i]) ** 2
            total, total_squared, variances[i] = total + updated, total_squared + updated**2, updated
        # The fixed point of the update for β, taken at once: it is reached in a few steps and not dozens.
        previous, noise = noise, max(misfit / (pilots * max(n - determined, 1.0)), min_noise)
        if laplace:
            rate = (size - 1 + half_shape) / (total / 2 + half_shape)
            half_shape = max(_half_shape(rate), _MIN_HALF_SHAPE)
        if change <= tolerance**2 * total_squared and abs(noise - previous) <= 3 * tolerance * noise:
            break
    gains = np.empty((size, pilots), np.complex128)
    for k in range(pilots):
        for i in range(size):
            row = k // LANES * size + i
            gains[i, k] = complex(means[row, 0, k % LANES], means[row, 1, k % LANES]) * (level / atom_level)
    for i in range(size):
        variances[i] *= (level / atom_level) ** 2
    return gains, noise * level**2, variances


class SblEstimator(GridEstimator):
    """Estimates the paths, and the noise, from a received pilot. `estimate` gives the posterior mean.

    Args:
        waveform: the waveform.
        pilot: the subcarrier values that were sent, (n,).
        max_delay: the grid has every whole delay from 0 to this, in samples.
        max_doppler: the grid spans ±this, in subcarrier spacings.
        laplace: use the paper's hierarchical Laplace prior. False leaves the plain Gaussian one.
        doppler_step: the grid's largest step, in subcarrier spacings.
        tolerance: stop when a step changes the variances by less than this, relative to their size.
        max_iterations: stop after this many steps in any case.

    >>> import transceiver as tr
    >>> waveform, pilot = tr.Waveform(), tr.zadoff_chu(64)
    >>> y = waveform.channel_matrix(tr.Paths(gain=1, delay=2, doppler=0)) @ pilot
    >>> abs(tr.SblEstimator(waveform, pilot, max_delay=3, max_doppler=0).estimate(y).gain).round(2)
    array([0., 0., 1., 0.])
    """

    def __init__(
        self,
        waveform: Waveform,
        pilot: ArrayLike,
        max_delay: int,
        max_doppler: float,
        *,
        laplace: bool = True,
        doppler_step: float = 0.1,
        tolerance: float = 1e-2,
        max_iterations: int = 100,
    ) -> None:
        if not (tolerance >= 0 and 1 <= max_iterations <= _MAX_ITERATIONS):
            raise ValueError(
                f"tolerance must be 0 or more, and max_iterations from 1 to {_MAX_ITERATIONS}; "
                f"got {tolerance!r} and {max_iterations!r}"
            )
        super().__init__(waveform, pilot, max_delay, max_doppler, doppler_step)
        self._options = bool(laplace), _MIN_NOISE, float(tolerance), int(max_iterations)
        self._described += f", {laplace=}, {tolerance=}, {max_iterations=}"

    def _fit(self, received: Array, atoms: slice, noise_var: float | None = None) -> tuple[Array, float]:
        """Fit only `atoms`. All pilots share one set of variances, and SBL learns the noise variance itself."""
        return self._learn(received, atoms, self._dictionary.gram, int(atoms.start or 0))

    def _fit_screened(self, received: Array, atoms: Array, noise_var: float) -> tuple[Array, float]:
        gains = np.zeros((len(self._dictionary.atoms), len(received)), complex)
        gains[atoms], noise_var = self._learn(received, atoms, self._dictionary.gram[np.ix_(atoms, atoms)], 0)
        return gains, noise_var

    def _learn(self, received: Array, atoms: slice | Array, gram: Array, first: int) -> tuple[Array, float]:
        """EM on `atoms`, which are those of `gram` from `first` on."""
        matched, level = self._dictionary.correlate(received, atoms), (energy(received) / received.size) ** 0.5
        if level < MAX_AMPLITUDE**-2:
            return np.zeros_like(matched), 0.0
        return run_em(gram, first, matched, level, self._n, self._options)[:2]
