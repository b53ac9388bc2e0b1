"""Pseudo-random bits and QPSK points that two hosts agree on, whatever their versions of NumPy."""

import hashlib

import numpy as np

from transceiver.dsp.arrays import Array

# A byte's two lowest bits choose the point.
_QPSK = np.tile(np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4), 64)


def random_bits(label: str, count: int) -> Array:
    """`count` bits, as uint8, from the SHAKE-128 of `label`."""
    data = hashlib.shake_128(label.encode()).digest(-(-count // 8))
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count)


def random_qpsk(label: str, count: int) -> Array:
    """`count` QPSK points from the SHAKE-128 of `label`."""
    return _QPSK.take(np.frombuffer(hashlib.shake_128(label.encode()).digest(count), np.uint8))
