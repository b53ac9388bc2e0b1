"""Finds a receive gain at which the peer is well above the converter's step, and does not clip."""

import math

from transceiver.dsp.arrays import Array

# The search starts this far below the highest gain, where the noise is already well above the converter's step.
_START_BELOW_DB = 12
# It steps down until the peer's loudest stretch is near the target.
_TARGET_DBFS, _TOLERATED_DB, _CLIPPED_DBFS, _CLIPPED_STEP_DB = -18, 3, -4, 20
# If all is this far below the target for this many frames, it had stepped down for something that has gone.
_QUIET_DB, _QUIET_FRAMES = 12, 4


class GainSearch:
    """For a radio whose receive gain runs from `lowest` to `highest`, in dB.

    Attributes:
        first: the gain to start from. It never asks for more.
    """

    def __init__(self, lowest: float, highest: float, frame_samples: int) -> None:
        self._lowest, self.first = lowest, max(math.floor(highest - _START_BELOW_DB), lowest)
        self._patience = _QUIET_FRAMES * frame_samples
        self._since, self._loudest_db = 0, -math.inf

    def next_gain(self, gain: float, powers: Array, count: int) -> float:
        """The gain to use from now on, given the `powers` of short blocks heard at `gain` up to the receive `count`."""
        if not len(powers):
            return gain
        level_db = 10 * math.log10(max(powers.max(), 1e-30))
        self._loudest_db = max(self._loudest_db, level_db)
        excess = _CLIPPED_STEP_DB if level_db > _CLIPPED_DBFS else round(self._loudest_db - _TARGET_DBFS)
        if excess < -_QUIET_DB and count - self._since < self._patience:
            return gain
        self._since, self._loudest_db = count, -math.inf
        return gain if -_QUIET_DB <= excess <= _TOLERATED_DB else min(max(gain - excess, self._lowest), self.first)
