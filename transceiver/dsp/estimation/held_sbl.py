"""SBL for slots that follow each other closely: its variances are learned from many, and held for the next ones.

With α and β held, the posterior mean is one matrix times each pilot:

    μ = A⁻¹ Φᴴ y,        A = Φᴴ Φ + β diag(1/α).

The evidence says whether they still hold, since (‖y‖² − yᴴ Φ A⁻¹ Φᴴ y) / N has the mean β. A slot for which it is far
from that gets the whole of SBL to itself.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.estimation.sbl import SblEstimator

# The variances are learned from the pilots of this many slots, and held for at most this many calls of `learn`.
_SLOTS, _HELD_CALLS = 16, 8
# They no longer hold if the noise that a slot shows is off by this many standard deviations.
_OUTLIER = 5.0
# A tap that has been empty may rise meanwhile. So each keeps a variance of this many times its estimate's noise.
_LEAST_VARIANCE = 1.0


class _Posterior(NamedTuple):
    """For a pilot y, y · `to_taps` is its snapshot, and ‖y · `to_explained`‖² is yᴴ Φ A⁻¹ Φᴴ y."""

    to_taps: Array
    to_explained: Array
    noise_var: float


class HeldSbl(SblEstimator):
    """It takes `SblEstimator`'s arguments. A wide grid is screened for each slot, so nothing is held of it.

    Attributes:
        refits: the slots since the variances were learned for which they would not do.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._recent = deque[Array](maxlen=0 if self._dictionary.wide else _SLOTS)
        self._posterior: _Posterior | None = None
        self._tap_gain = self._dictionary.tap_noise_gain(0, self._dictionary.width)
        self.refits = self._age = 0

    def snapshots(self, received: Array) -> Snapshots:
        if self._posterior:
            to_taps, to_explained, held = self._posterior
            noise_var = (energy(received) - energy(received @ to_explained)) / received.size
            if noise_var > 0 and abs(math.log(noise_var / held)) < _OUTLIER / math.sqrt(received.size):
                self._recent.append(received)
                return Snapshots(received @ to_taps, 0, noise_var, noise_var * self._tap_gain)
        snapshots = super().snapshots(received)
        self._recent.append(received)
        self.refits += 1
        return snapshots

    def learn(self) -> None:
        """The slow part, which is done when it is due. Call this every few slots."""
        self._age += 1
        if not self._recent or (self._posterior and self.refits < 2 and self._age < _HELD_CALLS):
            return
        _, noise_var, variances = self._learn(np.concatenate(self._recent), slice(None), self._dictionary.gram, 0)
        self._posterior = self._posterior_for(variances, noise_var) if noise_var > 0 else None
        self.refits = self._age = 0

    def _posterior_for(self, variances: Array, noise_var: float) -> _Posterior:
        dictionary = self._dictionary
        still = abs(dictionary.doppler) == abs(dictionary.doppler).min()
        variances = np.maximum(variances, still * _LEAST_VARIANCE * noise_var * self._tap_gain)
        whitening = np.linalg.inv(np.linalg.cholesky(dictionary.gram + np.diag(noise_var / variances)))
        whitened = whitening @ dictionary.atoms.conj()
        return _Posterior(dictionary.taps_of(whitening.conj().T @ whitened), whitened.T.copy(), noise_var)
