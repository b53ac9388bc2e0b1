"""The constellations: Gray-coded PSK and square QAM. One constellation value is a point."""

from functools import cache
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array, power

_PSK_ORDERS = (2, 4, 8, 16)
QAM_OUTER = 0.86
"""Of 16QAM and 64QAM at a mean energy of 1, only the outermost level lies beyond this."""


@cache
def _kernels() -> ModuleType:
    # The settings need this file, and checking them should not wait for numba.
    from transceiver.dsp import mapping

    return mapping


def _mapped(bits: ArrayLike, size: int, point_of_label: Array) -> Array:
    """Bits (..., k · size) as points (..., k). Raises ValueError if they are not bits, or do not divide."""
    array = np.asarray(bits)
    if array.dtype != np.uint8:
        array = np.where((array == 0) | (array == 1), array == 1, 2).astype(np.uint8)
    if array.ndim and array.shape[-1] % size == 0:
        points = np.empty(array.size // size, np.complex128)
        if _kernels().map_bits(array.ravel(), point_of_label, points):
            return points.reshape(*array.shape[:-1], array.shape[-1] // size)
    raise ValueError(f"bits must be 0 or 1, with a multiple of {size} on the last axis")


class Psk:
    """Point i of Q is exp(jπ(2i + 1)/Q). It carries the Gray label i xor (i >> 1), high bit first.

    Args:
        order: Q, one of 2, 4, 8 and 16.

    Attributes:
        points: the constellation, (Q,).
        bits_per_symbol: log2(Q), the bits of one point. An AFDM symbol has N points.

    >>> import transceiver as tr
    >>> tr.Psk(4).modulate([0, 0, 1, 1]).round(2)
    array([ 0.71+0.71j, -0.71-0.71j])
    """

    def __init__(self, order: int) -> None:
        if order not in _PSK_ORDERS:
            raise ValueError(f"order must be one of {_PSK_ORDERS}; got {order!r}")
        self.order = int(order)
        self.bits_per_symbol = self.order.bit_length() - 1
        index = np.arange(self.order)
        self.points = np.exp(1j * np.pi * (2 * index + 1) / order)
        self._point_of_label = self.points[np.argsort(index ^ (index >> 1))]

    def __repr__(self) -> str:
        return f"Psk(order={self.order})"

    def modulate(self, bits: ArrayLike) -> Array:
        """Bits (..., k · bits_per_symbol) to points (..., k)."""
        return _mapped(bits, self.bits_per_symbol, self._point_of_label)

    def demodulate(self, received: ArrayLike) -> Array:
        """Hard decisions: values (..., k) to the bits (..., k · bits_per_symbol) of the nearest points."""
        array = np.ascontiguousarray(received, np.complex128)
        bits = np.empty((array.size, self.bits_per_symbol), np.uint8)
        _kernels().decide_psk(array.ravel(), bits)
        return bits.reshape(*array.shape[:-1], array.shape[-1] * self.bits_per_symbol)


def qam_step(order: int) -> float:
    """The innermost level. The others are its odd multiples, so the mean energy is 1."""
    return (2 * (order - 1) / 3) ** -0.5


class _SquareQam:
    """A point's bits are those of I and then those of Q: the sign, and then the Gray label of the magnitude."""

    order: int
    bits_per_symbol: int
    _LEVELS: tuple[int, ...]

    def __init__(self) -> None:
        levels = qam_step(self.order) * np.outer((1, -1), self._LEVELS).ravel()
        self.points = (levels[:, None] + 1j * levels).ravel()

    def __repr__(self) -> str:
        return f"Qam{self.order}()"

    def modulate(self, bits: ArrayLike) -> Array:
        """Bits (..., k · bits_per_symbol) to points (..., k)."""
        return _mapped(bits, self.bits_per_symbol, self.points)

    def demodulate(self, received: ArrayLike) -> Array:
        """Hard decisions: values (..., k) at the scale of the points, to bits (..., k · bits_per_symbol)."""
        parts = coordinates(np.atleast_1d(received))
        from_middle = np.abs(parts) - len(self._LEVELS) * qam_step(self.order)
        bits = [parts < 0, from_middle > 0]
        if self.order == 64:
            bits.append(np.abs(from_middle) > 2 * qam_step(self.order))
        return np.stack(bits, axis=-1).view(np.uint8).reshape(*parts.shape[:-1], -1)


class Qam16(_SquareQam):
    """Four bits a point: the sign and then the magnitude of I, and the same of Q. 0 is positive, and inner.

    Attributes:
        points: the constellation, in the order of its labels, (16,).
        bits_per_symbol: 4, the bits of one point. An AFDM symbol has N points.

    >>> import transceiver as tr
    >>> tr.Qam16().demodulate([0.3 - 0.9j]).tolist()
    [0, 0, 1, 1]
    """

    order, bits_per_symbol, _LEVELS = 16, 4, (1, 3)


class Qam64(_SquareQam):
    """As `Qam16`, with six bits a point. The magnitudes 1, 3, 5 and 7 have the labels 01, 00, 10 and 11.

    >>> import transceiver as tr
    >>> tr.Qam64().demodulate([0.15 - 1.1j]).tolist()
    [0, 0, 1, 1, 1, 1]
    """

    order, bits_per_symbol, _LEVELS = 64, 6, (3, 1, 5, 7)


Constellation = Psk | Qam16 | Qam64


def constellation_of(order: int, qam: bool) -> Constellation:
    """Raises ValueError if there is none."""
    if qam and order not in (16, 64):
        raise ValueError(f"order must be 16 or 64 for QAM; got {order!r}")
    return Psk(order) if not qam else Qam16() if order == 16 else Qam64()


def soft_bits(constellation: Constellation, values: Array, noise_var: float) -> Array:
    """Max-log values of ln P(0)/P(1), laid out as `demodulate` lays out the bits of `values` (..., k)."""
    distances, labels = power(values[..., None] - constellation.points), constellation.demodulate(constellation.points)
    is_one = labels.reshape(constellation.order, -1).T == 1
    ratios = [distances[..., ones].min(axis=-1) - distances[..., ~ones].min(axis=-1) for ones in is_one]
    return np.stack(ratios, axis=-1).reshape(*values.shape[:-1], -1) / noise_var


def coordinates(values: ArrayLike) -> Array:
    """I and Q of values (..., k), interleaved: (..., 2k)."""
    return np.ascontiguousarray(values, np.complex128).view(np.float64)


def inner_gain(received: Array, symbols: Array) -> float:
    """The real gain from `symbols` to noise-free `received`, over the coordinates that SLP may not move."""
    wanted, arrived = coordinates(symbols), coordinates(received)
    inner = np.abs(wanted) < QAM_OUTER
    weights = wanted * inner if inner.any() else wanted
    return float(np.vdot(weights, arrived) / np.vdot(weights, wanted))
