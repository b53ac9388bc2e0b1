"""The first step behind a radio: reading a stretch of its stream, and the noise in it."""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.clipping import at_full_scale
from transceiver.dsp.frontend.full_scale import plausible
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.link.control.messages import Sounding
from transceiver.phy.config import QUIET, Plan
from transceiver.radio.base import Radio


class Receiver:
    """Reads forwards only."""

    def __init__(self, plan: Plan, radio: Radio) -> None:
        self._plan, self._radio = plan, radio
        self.read_to = radio.now()

    def read(self, position: float, before: int, after: int) -> tuple[int, Array]:
        """The count of the first sample, and the samples from `before` AFDM samples ahead of `position` on."""
        plan = self._plan
        start = max(math.floor(position) - (before + plan.edge) * plan.oversampling, self.read_to)
        # A little more, for a clock that runs fast.
        self.read_to = max(math.ceil(position + 1.0002 * (after + plan.edge) * plan.oversampling), start + 1)
        samples = self._radio.read(start, self.read_to - start)
        return start, plausible(samples) if at_full_scale(samples) else samples


def returned_baseband(plan: Plan, sounding: Sounding) -> Baseband | None:
    """The samples that the UE returned, behind the receive filter. None if no UE could have meant them."""
    samples = np.frombuffer(sounding.samples, np.complex64, len(sounding.samples) // 8).copy()
    if not (abs(sounding.position) < len(samples) and abs(sounding.frequency) <= 1 and 0.5 < sounding.stretch < 2):
        return None
    return Baseband(plausible(samples), 0, plan.oversampling, sounding.frequency, sounding.stretch)


def noise_before(plan: Plan, baseband: Baseband, position: float) -> float:
    """The power of the silent slot before a burst that starts at `position`."""
    return baseband.mean_power(position, -plan.edge - QUIET, QUIET)
