"""The conventional MMSE channel estimator, which does not exploit sparsity."""

from functools import cached_property

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.estimation.dictionary import GridEstimator


class MmseEstimator(GridEstimator):
    """h = (Φᴴ Φ / σ² + R⁻¹)⁻¹ Φᴴ y / σ², with the received power spread evenly over the grid as R.

    It measures that power and σ² from the pilots. The arguments are those of `SblEstimator`.

    >>> import transceiver as tr
    >>> pilot = tr.zadoff_chu(64)
    >>> abs(tr.MmseEstimator(tr.Waveform(), pilot, max_delay=2, max_doppler=0).estimate(0.5 * pilot).gain).round(2)
    array([0.5, 0. , 0. ])
    """

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        eigenvalues, vectors = np.linalg.eigh(self._dictionary.gram)
        return np.maximum(eigenvalues, 0), vectors

    def _gains(self, received: Array, noise_var: float) -> Array:
        eigenvalues, vectors = self._eigen
        total = energy(received) / received.size
        prior = max(total - noise_var, 0.05 * total) * received.shape[1] / eigenvalues.sum()
        weights = prior / (prior * eigenvalues + max(noise_var, 1e-10 * total, 1e-300))
        return vectors @ (weights[:, None] * (vectors.conj().T @ self._dictionary.correlate(received)))
