"""`Waveform`'s transforms in float32 lanes, for the deadline path. On cold caches they take a third of the time."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.fft import FftPlan, backward, forward, plan_transform
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.pinned import pinned
from transceiver.dsp.kernels.simd import LANES, lane_array, load, store
from transceiver.dsp.waveform.afdm import Waveform, chirp


@inner_kernel
def _modulate(
    values: Array, fft: FftPlan, time_chirp: Array, bin_chirp: Array, work: Array, out: Array, rows: Array
) -> None:
    n, prefix = len(bin_chirp), len(time_chirp) - len(bin_chirp)
    for group in range(0, len(values), LANES):
        lanes = min(len(values) - group, LANES)
        for i in range(n):
            store(work, i, 0.0)
        for j in range(lanes):
            row = values[group + j]
            for i in range(n):
                value = row[np.uint64(fft.order[i])]
                work[i, 0, j], work[i, 1, j] = value.real, value.imag
        for i in range(n):
            store(work, i, load(work, i) * bin_chirp[i])
        backward(work, fft)
        for j in range(lanes):
            symbol, body = out[rows[group + j]], out[rows[group + j], prefix:]
            for i in range(n):
                body[i] = complex(work[i, 0, j], work[i, 1, j])
            # Without its chirp the symbol is periodic.
            for i in range(prefix):
                symbol[i] = symbol[np.uint64(n + i)]
            for i in range(prefix + n):
                symbol[i] *= time_chirp[i]


@inner_kernel
def _demodulate(
    samples: Array, rows: Array, fft: FftPlan, time_chirp: Array, bin_chirp: Array, work: Array, out: Array
) -> None:
    n, prefix = len(bin_chirp), len(time_chirp) - len(bin_chirp)
    for group in range(0, len(rows), LANES):
        lanes = min(len(rows) - group, LANES)
        for i in range(n):
            store(work, i, 0.0)
        for j in range(lanes):
            body = samples[rows[group + j], prefix:]
            for i in range(n):
                work[i, 0, j], work[i, 1, j] = body[i].real, body[i].imag
        for i in range(n):
            store(work, i, load(work, i) * time_chirp[prefix + i].conjugate())
        forward(work, fft)
        for i in range(n):
            store(work, i, load(work, i) * bin_chirp[i].conjugate())
        for j in range(lanes):
            row = out[group + j]
            for i in range(n):
                row[np.uint64(fft.order[i])] = complex(work[i, 0, j], work[i, 1, j])


class SimdDaft:
    """SIMD float32 DAFT and its inverse. The caller guarantees the shapes.

    Without `prefix` the samples are those after it.
    """

    def __init__(self, waveform: Waveform, prefix: bool = True) -> None:
        n = self._n = waveform.n
        plan = plan_transform(n, waveform.spreading, np.dtype(np.complex64))
        self._fft = pinned(plan)
        self._time_chirp = chirp(waveform.c1, np.arange(-waveform.prefix * prefix, n)).astype(np.complex64)
        self._bin_chirp = (chirp(waveform.c2, plan.order) / np.sqrt(n)).astype(np.complex64)
        self._work = lane_array(plan.rows, np.float32)

    def modulate(self, values: Array) -> Array:
        """Subcarrier values (k, n) to complex64 samples (k, prefix + n)."""
        samples = np.empty((len(values), len(self._time_chirp)), np.complex64)
        self.modulate_into(samples, np.arange(len(values)), np.ascontiguousarray(values, np.complex128))
        return samples

    def modulate_into(self, samples: Array, rows: Array, values: Array) -> None:
        """The same, from contiguous complex128 `values` into some `rows` of `samples`."""
        _modulate(values, self._fft, self._time_chirp, self._bin_chirp, self._work, samples, rows)

    def demodulate(self, samples: Array, rows: Array) -> Array:
        """The subcarrier values (len(rows), n) of some `rows` of `samples` (k, prefix + n)."""
        samples, values = np.ascontiguousarray(samples, np.complex64), np.empty((len(rows), self._n), np.complex128)
        _demodulate(samples, rows, self._fft, self._time_chirp, self._bin_chirp, self._work, values)
        return values
