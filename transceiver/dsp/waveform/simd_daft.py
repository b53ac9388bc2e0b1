"""`Waveform`'s transforms in float32 lanes, for the deadline path. On cold caches they take a third of the time."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.fft import FftPlan, backward, forward, plan_fft
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, lane_array, load, store
from transceiver.dsp.waveform.afdm import Waveform, chirp


@kernel
def _modulate(values: Array, fft: FftPlan, time_chirp: Array, bin_chirp: Array, work: Array) -> Array:
    n, length = len(bin_chirp), len(time_chirp)
    out = np.empty((len(values), length), np.complex64)
    for group in range(0, len(values), LANES):
        rows = values[group : group + LANES]
        for i in range(n):
            store(work, i, 0.0)
            for j in range(len(rows)):
                work[i, 0, j], work[i, 1, j] = rows[j, fft.order[i]].real, rows[j, fft.order[i]].imag
            store(work, i, load(work, i) * bin_chirp[fft.order[i]])
        backward(work, fft)
        for j in range(len(rows)):
            for i in range(length):
                k = i - (length - n) + n * (i < length - n)
                out[group + j, i] = complex(work[k, 0, j], work[k, 1, j]) * time_chirp[i]
    return out


@kernel
def _demodulate(samples: Array, rows: Array, fft: FftPlan, time_chirp: Array, bin_chirp: Array, work: Array) -> Array:
    n, prefix = len(bin_chirp), len(time_chirp) - len(bin_chirp)
    out = np.empty((len(rows), n), np.complex128)
    for group in range(0, len(rows), LANES):
        chosen = rows[group : group + LANES]
        for i in range(n):
            store(work, i, 0.0)
            for j in range(len(chosen)):
                work[i, 0, j], work[i, 1, j] = samples[chosen[j], prefix + i].real, samples[chosen[j], prefix + i].imag
            store(work, i, load(work, i) * time_chirp[prefix + i].conjugate())
        forward(work, fft)
        for j in range(len(chosen)):
            for i in range(n):
                m = fft.order[i]
                out[group + j, m] = complex(work[i, 0, j], work[i, 1, j]) * bin_chirp[m].conjugate()
    return out


class SimdDaft:
    """SIMD float32 DAFT and its inverse. The caller guarantees the shapes."""

    def __init__(self, waveform: Waveform) -> None:
        n = waveform.n
        self._fft = plan_fft(n, np.dtype(np.complex64))
        self._time_chirp = chirp(waveform.c1, np.arange(-waveform.prefix, n)).astype(np.complex64)
        self._bin_chirp = (chirp(waveform.c2, np.arange(n)) / np.sqrt(n)).astype(np.complex64)
        self._work = lane_array(len(self._fft.twiddles), np.float32)

    def modulate(self, values: Array) -> Array:
        """Subcarrier values (k, n) to complex64 samples (k, prefix + n)."""
        return _modulate(values, self._fft, self._time_chirp, self._bin_chirp, self._work)

    def demodulate(self, samples: Array, rows: Array) -> Array:
        """The subcarrier values (len(rows), n) of some `rows` of `samples` (k, prefix + n)."""
        samples = np.ascontiguousarray(samples, np.complex64)
        return _demodulate(samples, rows, self._fft, self._time_chirp, self._bin_chirp, self._work)
