"""The paper's baselines for SBL: orthogonal matching pursuit, and the MMSE estimator that assumes no sparsity."""

from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.estimation.dictionary import GridEstimator
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.support.errors import NumericalError


class OmpEstimator(GridEstimator):
    """Takes the atom that is most correlated with the residual, refits all taken so far, and repeats.

    The first four arguments and `doppler_step` are those of `SblEstimator`.

    Args:
        atoms: how many to take. The paper takes one for each path. By default it stops when the best one
            left is no larger than noise would make it.

    >>> import transceiver as tr
    >>> pilot = tr.zadoff_chu(64)
    >>> abs(tr.OmpEstimator(tr.Waveform(), pilot, max_delay=2, max_doppler=0).estimate(0.5 * pilot).gain).round(2)
    array([0.5, 0. , 0. ])
    """

    def __init__(
        self,
        waveform: Waveform,
        pilot: ArrayLike,
        max_delay: int,
        max_doppler: float,
        *,
        doppler_step: float = 0.1,
        atoms: int | None = None,
    ) -> None:
        super().__init__(waveform, pilot, max_delay, max_doppler, doppler_step)
        if atoms is not None and not (isinstance(atoms, Integral) and atoms >= 1):
            raise ValueError(f"atoms must be a whole number, 1 or more; got {atoms!r}")
        self._atoms = atoms
        self._described += f", {atoms=}"

    def _gains(self, received: Array, noise_var: float) -> Array:
        gram, matched = self._dictionary.gram, self._dictionary.correlate(received)
        size, pilots = matched.shape
        # The largest of `size` means of `pilots` exponentials seldom exceeds this.
        tail = (np.log(size) + 1) / pilots
        floor = (1 + np.sqrt(2 * tail) + tail) * noise_var if self._atoms is None else 0.0
        floor = (floor + 1e-12 * energy(received) / received.size) * gram[0, 0].real
        gains, residual = np.zeros_like(matched), matched
        taken: list[int] = []
        for _ in range(min(self._atoms or size, size, received.shape[1] // 2)):
            scores = power(residual).mean(axis=1)
            scores[taken] = 0
            if taken and scores.max() <= floor:
                break
            taken.append(int(scores.argmax()))
            try:
                gains[taken] = np.linalg.solve(gram[np.ix_(taken, taken)], matched[taken])
            except np.linalg.LinAlgError as error:
                raise NumericalError("the atoms that OMP took are linearly dependent") from error
            residual = matched - gram[:, taken] @ gains[taken]
        return gains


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
