"""Shortened, systematic Reed-Solomon codes over GF(256), with hard decisions.

The field's polynomial is x⁸ + x⁴ + x³ + x² + 1, and the generator's roots are α¹ … α^parity, with α = x.
A word's first byte is its highest coefficient.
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
def _append_parity(words: Array, generator: Array, times: Array) -> None:
    parity = len(generator) - 1
    size = words.shape[1] - parity
    for word in words:
        rest = word.copy()
        for i in range(size):
            row = times[rest[i]]
            for j in range(1, parity + 1):
                rest[i + j] ^= row[generator[j]]
        word[size:] = rest[size:]


@kernel
def _value(coefficients: Array, x: int, times: Array) -> np.uint8:
    """A polynomial at x. Its lowest coefficient comes first."""
    total, row = np.uint8(0), times[x]
    for i in range(len(coefficients) - 1, -1, -1):
        total = np.uint8(row[total] ^ coefficients[i])
    return total


@kernel
def _locator(syndromes: Array, times: Array, inverses: Array) -> Array:
    """Berlekamp-Massey: the shortest recurrence that the syndromes follow."""
    size = len(syndromes) + 1
    current, former = np.zeros(size, np.uint8), np.zeros(size, np.uint8)
    current[0] = former[0] = 1
    degree, shift, former_miss = np.uint8(0), 1, np.uint8(1)
    for n in range(size - 1):
        miss = np.uint8(0)
        for i in range(degree + 1):
            miss = np.uint8(miss ^ times[current[i], syndromes[n - i]])
        if miss:
            before, row = current.copy(), times[times[miss, inverses[former_miss]]]
            for i in range(shift, size):
                current[i] ^= row[former[i - shift]]
            if 2 * degree <= n:
                degree, former, former_miss, shift = n + 1 - degree, before, miss, 0
        shift += 1
    return current[: degree + 1]


@kernel
def _correct(word: Array, parity: int, powers: Array, times: Array, inverses: Array) -> int:
    syndromes = np.zeros(parity, np.uint8)
    for byte in word:
        for j in range(parity):
            syndromes[j] = times[powers[j + 1], syndromes[j]] ^ byte
    if not syndromes.any():
        return 0
    locator = _locator(syndromes, times, inverses)
    count = len(locator) - 1
    if 2 * count > parity:
        return -1
    evaluator, slope = np.zeros(count, np.uint8), locator[1:].copy()
    slope[1::2] = 0
    for i in range(count):
        for j in range(i + 1):
            evaluator[i] ^= times[locator[j], syndromes[i - j]]
    # Chien's search for the places, and Forney's formula for the values.
    errors, found = np.zeros(len(word), np.uint8), 0
    for place in range(len(word)):
        x = inverses[powers[len(word) - 1 - place]]
        if _value(locator, x, times) == 0:
            errors[place] = times[_value(evaluator, x, times), inverses[_value(slope, x, times)]]
            found += 1
    if found != count:
        return -1
    word ^= errors
    return count


class ReedSolomon:
    """Each word ends in `parity` bytes, and up to half as many wrong bytes in it are put right."""

    def __init__(self, parity: int) -> None:
        self._parity, self._generator = parity, np.ones(1, np.uint8)
        for root in _POWERS[1 : parity + 1]:
            self._generator = np.pad(self._generator, (0, 1)) ^ np.pad(_PRODUCTS[root, self._generator], (1, 0))

    def encode(self, messages: Array) -> Array:
        """Bytes (words, k) to code words (words, k + parity)."""
        words = np.zeros((len(messages), messages.shape[1] + self._parity), np.uint8)
        words[:, : messages.shape[1]] = messages
        _append_parity(words, self._generator, _PRODUCTS)
        return words

    def decode(self, received: Array) -> tuple[Array, list[int]]:
        """The messages (words, k), and how many bytes of each were put right: −1 where there were too many."""
        words = np.array(received, np.uint8, order="C")
        counts = [_correct(word, self._parity, _POWERS, _PRODUCTS, _INVERSES) for word in words]
        return words[:, : -self._parity], counts
