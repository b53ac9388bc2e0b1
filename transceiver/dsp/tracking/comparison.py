"""The measured error of a prediction: its difference from the channel as later pilots give it."""

import math
from collections.abc import Sequence

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel


@inner_kernel
def _products(
    doppler: Array, taps: Array, time: float, seen_doppler: Array, seen: Array, seen_time: float, shift: int, out: Array
) -> tuple[float, float, complex]:
    """The energies of two channels at their times, and their inner product if the second starts `shift` taps later."""
    own_energy, seen_energy, product = 0.0, 0.0, 0j
    for side in range(2):
        lines, gains, at = (seen_doppler, seen, seen_time) if side else (doppler, taps, time)
        for tap in range(gains.shape[1]):
            out[side, tap] = 0
        for q in range(len(lines)):
            phasor = complex(math.cos(2 * np.pi * lines[q] * at), math.sin(2 * np.pi * lines[q] * at))
            for tap in range(gains.shape[1]):
                out[side, tap] += phasor * gains[q, tap]
    for tap in range(taps.shape[1]):
        own_energy += out[0, tap].real ** 2 + out[0, tap].imag ** 2
    for tap in range(seen.shape[1]):
        seen_energy += out[1, tap].real ** 2 + out[1, tap].imag ** 2
        if 0 <= tap + shift < taps.shape[1]:
            product += out[0, tap + shift].conjugate() * out[1, tap]
    return own_energy, seen_energy, product


class Comparison:
    """For channels of up to `width` taps."""

    def __init__(self, width: int) -> None:
        self._work = np.zeros((2, width), complex)

    def error_and_power(
        self,
        predicted: Sequence[TapChannel],
        seen: Sequence[TapChannel],
        times: Sequence[float],
        age: float,
        moved: int,
    ) -> tuple[float, float]:
        """The error less the one phase that the UE removes, and the power `seen`, summed over the antennas.

        Both are means over `times` on the clock of `seen`, which began `age` later. Its window has `moved` since.
        """
        own_energy, seen_energy, product = 0.0, 0.0, 0j
        for (doppler, taps, first), (seen_doppler, seen_taps, seen_first) in zip(predicted, seen, strict=True):
            shift = seen_first + moved - first
            for time in times:
                own, other, both = _products(
                    doppler, taps, time + age, seen_doppler, seen_taps, time, shift, self._work
                )
                own_energy, seen_energy, product = own_energy + own, seen_energy + other, product + both
        return (own_energy + seen_energy - 2 * abs(product)) / len(times), seen_energy / len(times)
