"""The constellations: Gray-coded PSK and 16QAM. One constellation value is a point."""

import math

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import Array

_PSK_ORDERS = (2, 4, 8, 16)
QAM_STEP = 10**-0.5
"""16QAM's inner level. The outer one is three times this, so the mean energy is 1."""


def _labels(bits: ArrayLike, size: int) -> Array:
    """Bits (..., k · size) as numbers (..., k), high bit first. Raises ValueError for what are not so many bits."""
    array = np.asarray(bits)
    # Bytes are the usual case, and are checked far more quickly.
    others = (
        array.tobytes().translate(None, b"\0\1") if array.dtype == np.uint8 else ((array != 0) & (array != 1)).any()
    )
    if array.ndim == 0 or array.shape[-1] % size or others:
        raise ValueError(f"bits must be 0 or 1, with a multiple of {size} on the last axis")
    array = array.astype(np.uint8, copy=False)
    labels = array[..., ::size]
    for bit in range(1, size):
        labels = labels + labels + array[..., bit::size]
    return labels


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
        return self._point_of_label.take(_labels(bits, self.bits_per_symbol))

    def demodulate(self, received: ArrayLike) -> Array:
        """Hard decisions: values (..., k) to the bits (..., k · bits_per_symbol) of the nearest points."""
        array = np.ascontiguousarray(received, np.complex128)
        bits = np.empty((*array.shape, self.bits_per_symbol), bool)
        # Each bit of a Gray label tells the side of one more mirror line: the axes, the diagonals, and those between.
        np.less(array.imag, 0.0, out=bits[..., 0])
        if self.order >= 4:
            np.less(array.real, 0.0, out=bits[..., 1])
        if self.order >= 8:
            x, y = np.abs(array.real), np.abs(array.imag)
            np.less(x, y, out=bits[..., 2])
            if self.order == 16:
                np.less(math.tan(math.pi / 8) * np.maximum(x, y), np.minimum(x, y), out=bits[..., 3])
        return bits.view(np.uint8).reshape(*array.shape[:-1], -1)


class Qam16:
    """Four bits a point: the sign and then the magnitude of I, and the same of Q. 0 is positive, and inner.

    Attributes:
        points: the constellation, in the order of its labels, (16,).
        bits_per_symbol: 4, the bits of one point. An AFDM symbol has N points.

    >>> import transceiver as tr
    >>> tr.Qam16().demodulate([0.3 - 0.9j]).tolist()
    [0, 0, 1, 1]
    """

    order = 16
    bits_per_symbol = 4

    def __init__(self) -> None:
        levels = QAM_STEP * np.array([1, 3, -1, -3])
        self.points = (levels[:, None] + 1j * levels).ravel()

    def __repr__(self) -> str:
        return "Qam16()"

    def modulate(self, bits: ArrayLike) -> Array:
        """Bits (..., 4k) to points (..., k)."""
        return self.points.take(_labels(bits, 4))

    def demodulate(self, received: ArrayLike) -> Array:
        """Hard decisions: values (..., k) at the scale of the points, to bits (..., 4k)."""
        parts = coordinates(np.atleast_1d(received))
        return (
            np.stack((parts < 0, np.abs(parts) > 2 * QAM_STEP), axis=-1).view(np.uint8).reshape(*parts.shape[:-1], -1)
        )


def coordinates(values: ArrayLike) -> Array:
    """I and Q of values (..., k), interleaved: (..., 2k)."""
    return np.ascontiguousarray(values, np.complex128).view(np.float64)


def inner_gain(received: Array, symbols: Array) -> float:
    """The real gain from `symbols` to noise-free `received`, over the coordinates that SLP may not move."""
    wanted, arrived = coordinates(symbols), coordinates(received)
    inner = np.abs(wanted) < 2 * QAM_STEP
    weights = wanted * inner if inner.any() else wanted
    return float(np.vdot(weights, arrived) / np.vdot(weights, wanted))
