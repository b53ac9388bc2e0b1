"""The measured error of a prediction: its difference from the channel as later pilots give it."""

import math
from collections.abc import Sequence

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel

Times = tuple[float, float]


@inner_kernel
def taps_at(doppler: Array, taps: Array, time: float, out: Array) -> float:
    """The taps at `time`, and their energy."""
    total = 0.0
    for tap in range(taps.shape[1]):
        out[tap] = 0
    for q in range(len(doppler)):
        phasor = complex(math.cos(2 * np.pi * doppler[q] * time), math.sin(2 * np.pi * doppler[q] * time))
        for tap in range(taps.shape[1]):
            out[tap] += phasor * taps[q, tap]
    for tap in range(taps.shape[1]):
        total += out[tap].real ** 2 + out[tap].imag ** 2
    return total


@inner_kernel
def _products(
    doppler: Array, taps: Array, seen_doppler: Array, seen: Array, shift: int, times: Times, age: float, work: Array
) -> tuple[float, float, complex]:
    """The energies of two channels at the `times`, and their inner product if the second starts `shift` taps later."""
    own_energy, seen_energy, product = 0.0, 0.0, 0j
    for time in times:
        own_energy += taps_at(doppler, taps, time + age, work[0])
        seen_energy += taps_at(seen_doppler, seen, time, work[1])
        for tap in range(max(-shift, 0), min(seen.shape[1], taps.shape[1] - shift)):
            product += work[0, tap + shift].conjugate() * work[1, tap]
    return own_energy, seen_energy, product


class Comparison:
    """For channels of up to `width` taps."""

    def __init__(self, width: int) -> None:
        self._work = np.zeros((2, width), complex)

    def error_and_power(
        self, predicted: Sequence[TapChannel], seen: Sequence[TapChannel], times: Times, age: float, moved: int
    ) -> tuple[float, float]:
        """The error less the one phase that the UE removes, and the power `seen`, summed over the antennas.

        Both are means over `times` on the clock of `seen`, which began `age` later. Its window has `moved` since.
        """
        own_energy, seen_energy, product = 0.0, 0.0, 0j
        for antenna, (doppler, taps, first) in enumerate(predicted):
            seen_doppler, seen_taps, seen_first = seen[antenna]
            shift = seen_first + moved - first
            own, other, both = _products(doppler, taps, seen_doppler, seen_taps, shift, times, age, self._work)
            own_energy, seen_energy, product = own_energy + own, seen_energy + other, product + both
        return (own_energy + seen_energy) / 2 - abs(product), seen_energy / 2
