"""Waveforms other than AFDM. Each is a unitary matrix and a cyclic prefix, so the link's stages serve them all."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.waveform.afdm import Waveform


class SpreadWaveform(Waveform):
    """s = (W ⊗ I) x: a unitary W (K, K) spreads each value over K samples that are N/K apart.

    OTFS has the inverse DFT over its K Doppler bins. With K = N it is any unitary transform. `make` gives W, and is
    called only when a symbol is modulated.
    """

    _name: str
    _make: Callable[[], Array]

    def __init__(self, n: int, prefix: int, name: str, make: Callable[[], Array]) -> None:
        super().__init__(n, 0.0, 0.0, prefix)
        vars(self).update(_name=name, _make=make)

    def __repr__(self) -> str:
        return f"{self._name}(n={self.n}, prefix={self.prefix})"

    __eq__, __hash__ = object.__eq__, object.__hash__

    @cached_property
    def spreading(self) -> Array:
        return self._make()

    def _to_time(self, x: Array) -> Array:
        return _applied(self.spreading, x)

    def _from_time(self, body: Array) -> Array:
        return _applied(self.spreading.conj().T, body)


def _applied(matrix: Array, values: Array) -> Array:
    grid = values.reshape(-1, len(matrix), values.shape[-1] // len(matrix))
    return np.tensordot(grid, matrix, (1, 1)).swapaxes(1, 2).reshape(values.shape)


@cache
def otfs(n: int, doppler_bins: int, prefix: int) -> SpreadWaveform:
    """With rectangular pulses and one prefix for the whole block. Value l + k · N/K is at delay l and Doppler k."""
    return SpreadWaveform(n, prefix, "Otfs", lambda: np.fft.ifft(np.eye(doppler_bins), norm="ortho"))


def squarest_grid(n: int) -> int:
    """The most Doppler bins that divide `n`, and leave at least as many delay bins."""
    return max(bins for bins in range(1, int(n**0.5) + 1) if n % bins == 0)
