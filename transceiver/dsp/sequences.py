"""Pseudo-random bits and QPSK points that two hosts agree on, whatever their versions of NumPy."""

import hashlib

import numpy as np

from transceiver.dsp.arrays import Array

# A byte's two lowest bits choose the point.
_QPSK = np.tile(np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4), 64)
# Each byte's eight bits, as one word.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)).view(np.uint64)
# To copy one is quicker than to have OpenSSL look up the algorithm again.
_SHAKE = hashlib.shake_128()


def random_bits(label: str, count: int) -> Array:
    """`count` bits, as uint8, from the SHAKE-128 of `label`."""
    return _BITS.take(_random_bytes(label, -(-count // 8))).view(np.uint8)[:count]


def random_qpsk(label: str, count: int) -> Array:
    """`count` QPSK points from the SHAKE-128 of `label`."""
    return _QPSK.take(_random_bytes(label, count))


def _random_bytes(label: str, count: int) -> Array:
    (shake := _SHAKE.copy()).update(label.encode())
    return np.frombuffer(shake.digest(count), np.uint8)
