"""Shortened, systematic Reed-Solomon codes over GF(256), with hard decisions.

The field's polynomial is x⁸ + x⁴ + x³ + x² + 1, and the generator's roots are α¹ … α^parity, with α = x.
A codeword's first byte is its highest coefficient.
"""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import kernel

LONGEST = 255


def _field() -> tuple[Array, Array]:
    """The powers of α, and the table of products."""
    powers = np.ones(LONGEST, np.int64)
    for i in range(1, LONGEST):
        powers[i] = (powers[i - 1] << 1) ^ (0x11D if powers[i - 1] & 0x80 else 0)
    products = np.zeros((256, 256), np.uint8)
    products[np.ix_(powers, powers)] = powers[np.add.outer(np.arange(LONGEST), np.arange(LONGEST)) % LONGEST]
    return powers.astype(np.uint8), products


_POWERS, _PRODUCTS = _field()
_INVERSES = (_PRODUCTS == 1).argmax(axis=1).astype(np.uint8)


@kernel
def _append_parity(codewords: Array, generator: Array, products: Array) -> None:
    parity = len(generator) - 1
    size = codewords.shape[1] - parity
    for codeword in codewords:
        remainder = codeword.copy()
        for i in range(size):
            row = products[remainder[i]]
            for j in range(1, parity + 1):
                remainder[i + j] ^= row[generator[j]]
        codeword[size:] = remainder[size:]


@kernel
def _value(coefficients: Array, x: int, products: Array) -> np.uint8:
    """A polynomial at x. Its lowest coefficient comes first."""
    total, row = np.uint8(0), products[x]
    for i in range(len(coefficients) - 1, -1, -1):
        total = np.uint8(row[total] ^ coefficients[i])
    return total


@kernel
def _locator(syndromes: Array, products: Array, inverses: Array) -> Array:
    """Berlekamp-Massey: the shortest recurrence that the syndromes follow."""
    size = len(syndromes) + 1
    current, former = np.zeros(size, np.uint8), np.zeros(size, np.uint8)
    current[0] = former[0] = 1
    degree, shift, former_discrepancy = np.uint8(0), 1, np.uint8(1)
    for n in range(size - 1):
        discrepancy = np.uint8(0)
        for i in range(degree + 1):
            discrepancy = np.uint8(discrepancy ^ products[current[i], syndromes[n - i]])
        if discrepancy:
            before, row = current.copy(), products[products[discrepancy, inverses[former_discrepancy]]]
            for i in range(shift, size):
                current[i] ^= row[former[i - shift]]
            if 2 * degree <= n:
                degree, former, former_discrepancy, shift = n + 1 - degree, before, discrepancy, 0
        shift += 1
    return current[: degree + 1]


@kernel
def _correct(codeword: Array, parity: int, powers: Array, products: Array, inverses: Array) -> int:
    syndromes = np.zeros(parity, np.uint8)
    for byte in codeword:
        for j in range(parity):
            syndromes[j] = products[powers[j + 1], syndromes[j]] ^ byte
    if not syndromes.any():
        return 0
    locator = _locator(syndromes, products, inverses)
    count = len(locator) - 1
    if 2 * count > parity:
        return -1
    evaluator, derivative = np.zeros(count, np.uint8), locator[1:].copy()
    derivative[1::2] = 0
    for i in range(count):
        for j in range(i + 1):
            evaluator[i] ^= products[locator[j], syndromes[i - j]]
    # Chien's search for the error positions, and Forney's formula for the values.
    errors, found = np.zeros(len(codeword), np.uint8), 0
    for position in range(len(codeword)):
        x = inverses[powers[len(codeword) - 1 - position]]
        if _value(locator, x, products) == 0:
            errors[position] = products[_value(evaluator, x, products), inverses[_value(derivative, x, products)]]
            found += 1
    if found != count:
        return -1
    codeword ^= errors
    return count


class ReedSolomon:
    """Each codeword ends in `parity` bytes, and up to half as many wrong bytes in it are corrected."""

    def __init__(self, parity: int) -> None:
        self._parity, self._generator = parity, np.ones(1, np.uint8)
        for root in _POWERS[1 : parity + 1]:
            self._generator = np.pad(self._generator, (0, 1)) ^ np.pad(_PRODUCTS[root, self._generator], (1, 0))

    def encode(self, messages: Array) -> Array:
        """Bytes (count, k) to codewords (count, k + parity)."""
        codewords = np.zeros((len(messages), messages.shape[1] + self._parity), np.uint8)
        codewords[:, : messages.shape[1]] = messages
        _append_parity(codewords, self._generator, _PRODUCTS)
        return codewords

    def decode(self, received: Array) -> tuple[Array, list[int]]:
        """The messages (count, k), and how many bytes of each were corrected: −1 where there were too many."""
        codewords = np.array(received, np.uint8, order="C")
        counts = [_correct(codeword, self._parity, _POWERS, _PRODUCTS, _INVERSES) for codeword in codewords]
        return codewords[:, : -self._parity], counts
