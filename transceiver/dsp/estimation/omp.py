"""Orthogonal matching pursuit on the delay-Doppler grid: the paper's baseline."""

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
