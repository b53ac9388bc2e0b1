"""The transmit filter: from AFDM samples to a radio's stream. Its units are those of `pulse`."""

import math
from collections.abc import Callable

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.pulse import PHASES, carrier, mix, root_pulse
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, load_run, store_run

_RUN = LANES // 2


@kernel
def _interpolate(samples: Array, table: Array, start: float, step: float, runs: int) -> Array:
    """Runs of four outputs, run r from the `samples` at start + r·step on.

    table[phase, k] holds what sample k's real part, and then its imaginary part, adds to the four.
    """
    taps = table.shape[1]
    source, out = np.zeros(2 * (len(samples) + 4 * taps), np.float32), np.empty(runs * LANES, np.float32)
    for i in range(len(samples)):
        source[2 * (i + 2 * taps)], source[2 * (i + 2 * taps) + 1] = samples[i].real, samples[i].imag
    for run in range(runs):
        subsample = int((start + 2 * taps + run * step) * PHASES + 0.5)
        at = np.uint64(2 * min(max(subsample // PHASES, 0), len(samples) + 3 * taps))
        row = subsample % PHASES * taps * 2 * LANES
        a = b = c = d = load_run(table, row) * 0.0
        for k in range(0, 2 * taps, 4):
            j = at + np.uint64(k)
            a += load_run(table, row + k * LANES) * source[j]
            b += load_run(table, row + (k + 1) * LANES) * source[j + np.uint64(1)]
            c += load_run(table, row + (k + 2) * LANES) * source[j + np.uint64(2)]
            d += load_run(table, row + (k + 3) * LANES) * source[j + np.uint64(3)]
        store_run(out, run * LANES, (a + b) + (c + d))
    return out


class Shaper:
    """The transmit filter. Samples of unit power leave it with unit power.

    Args:
        oversampling: radio samples per AFDM sample.
        correction: an extra complex response, as a function of cycles per AFDM sample.
        silence: how many AFDM samples of zeros end each burst.
    """

    def __init__(self, oversampling: int, correction: Callable[[Array], Array] | None = None, silence: int = 0) -> None:
        self._oversampling, self._silence = oversampling, silence
        self._reach = PULSE_REACH if correction is None else PULSE_REACH + 3
        taps = 2 * self._reach + 2
        offsets = np.arange(PHASES)[:, None, None] / PHASES + self._reach - 1 - np.arange(taps)[:, None]
        weights = root_pulse(self._reach, correction)(offsets + np.arange(_RUN) / oversampling)
        self._table = np.stack((weights, 1j * weights), axis=2).astype(np.complex64).view(np.float32)

    def shape(
        self,
        samples: Array,
        start: float,
        frequency: float,
        stretch: float = 1.0,
        gain: float = 1.0,
        phase: float = 0.0,
    ) -> tuple[int, Array]:
        """Centre the pulse of samples[i] on start + i · oversampling · stretch, and shift up by `frequency`.

        Returns the position of the first radio sample, and the radio samples as complex64.
        """
        spacing = self._oversampling * stretch
        first = math.floor(start - self._reach * spacing)
        runs = int((len(samples) + 2 * self._reach + self._silence) * spacing) // _RUN
        position = (first - start) / spacing - (self._reach - 1)
        burst = _interpolate(np.ascontiguousarray(samples, np.complex64), self._table, position, _RUN / spacing, runs)
        return first, mix(burst, frequency, gain * carrier(frequency, first, phase)).view(np.complex64)
