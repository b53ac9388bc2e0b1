"""Noise that depends on the seed and the sample's number alone, so that how it is read does not matter."""

import math
import zlib

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel

# Each block of so many samples has a generator of its own, so any of them can be made without those before it.
_BLOCK = 2048
# As when SFC64 seeds itself, its first outputs are not used.
_DISCARDED = 18
_LAYERS = 256
# Where the lowest layer of the ziggurat gives way to the tail, if all layers have the same area.
_TAIL = 3.6541528853610088
_ACROSS = 2**23


def generator(seed: int, label: str, index: int = 0) -> np.random.Generator:
    """An independent generator for each seed, purpose and index. The index may be negative."""
    numbers = seed, zlib.crc32(label.encode()), index % 2**64
    # NumPy would make the same array of them, but slowly.
    return np.random.Generator(np.random.SFC64(np.array(numbers, np.uint32) if max(numbers) < 2**32 else numbers))


def session_seed(seed: int, number: int) -> int:
    """A later session must not repeat the first one's channels, or its frames would be counted twice."""
    return seed if number == 1 else int(generator(seed, "session", number).integers(2**63 - 1))


class WhiteNoise:
    """An endless stream of complex Gaussian samples whose I and Q each have variance 1."""

    def __init__(self, seed: int, label: str) -> None:
        self._key = generator(seed, label).bit_generator.state["state"]["state"]
        self._outputs, self._values = np.zeros(2 * _BLOCK, np.uint64), np.zeros(2 * _BLOCK, np.float32)

    def take(self, start: int, count: int) -> Array:
        """The samples from number `start` on, as complex64."""
        samples = np.empty(count, np.complex64)
        self.fill(int(start), samples)
        return samples

    def fill(self, start: int, out: Array) -> None:
        """`take` into an array that is there already."""
        _gaussian(self._key, start, self._outputs, self._values, out)


def _ziggurat() -> tuple[Array, Array, Array]:
    """Layers of equal area that cover exp(−x²/2), after Marsaglia and Tsang. Layer 0 is the lowest, 1 the highest.

    Returns each layer's step in x, with either sign; the steps up to which it lies under the curve; and its floor.
    """
    edges, floor = [_TAIL], math.exp(-(_TAIL**2) / 2)
    area = _TAIL * floor + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    for _ in range(_LAYERS - 2):
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    widths = np.array([area / floor, *edges[::-1]])
    inside = np.rint(_ACROSS * np.array([_TAIL, 0, *widths[1:-1]]) / widths)
    steps, floors = np.concatenate((widths, -widths)) / _ACROSS, np.exp(-(np.array([0, *widths[1:]]) ** 2) / 2)
    return steps.astype(np.float32), np.tile(inside, 2).astype(np.uint32), floors.astype(np.float32)


_STEPS, _INSIDE, _FLOORS = _ziggurat()


@inner_kernel
def _gaussian(key: Array, start: int, outputs: Array, values: Array, out: Array) -> None:
    """Each block is what NumPy draws in float32 from an SFC64 seeded for it."""
    words, floats = outputs.view(np.uint32)[2 * _DISCARDED :], out.view(np.float32)
    for block in range(start // _BLOCK, (start + len(out) - 1) // _BLOCK + 1):
        first, stop = max(start - block * _BLOCK, 0), min(start + len(out) - block * _BLOCK, _BLOCK)
        # Rejections use up 2 % more words than there are values.
        _sfc64(key, block, outputs[: _DISCARDED + stop + stop // 32 + 64])
        target = floats[2 * (block * _BLOCK + first - start) :]
        _sample_ziggurat(words, (values if first else target)[: 2 * stop])
        for i in range(2 * (stop - first) if first else 0):
            target[i] = values[2 * first + i]


@inner_kernel
def _sfc64(key: Array, block: int, out: Array) -> None:
    a, b, c, counter = key[0] ^ np.uint64(block), key[1], key[2], key[3]
    for i in range(len(out)):
        out[i] = output = a + b + counter + np.uint64(i)
        a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
        c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + output


@inner_kernel
def _sample_ziggurat(words: Array, out: Array) -> None:
    """A word chooses a layer, a sign and a point across the layer. 1.5 % of those points need another look."""
    done = 0
    while True:
        rest, i = out[done:], 0
        for i in range(len(rest)):
            signed_layer, across = words[i] & (2 * _LAYERS - 1), words[i] >> 9
            rest[i] = np.float32(across) * _STEPS[signed_layer]
            if across >= _INSIDE[signed_layer]:
                break
        else:
            return
        x, layer, beyond_is_negative = rest[i], words[i] % _LAYERS, words[i] >> 17 & 1
        if layer:
            height = _FLOORS[layer] + (_FLOORS[layer - 1] - _FLOORS[layer]) * (words[i + 1] >> 8) / 2**24
            done, words = done + i + (height < math.exp(-0.5 * x * x)), words[i + 2 :]
        else:
            beyond, depth, words = 1.0, 0.0, words[i + 1 :]
            while 2 * depth <= beyond * beyond:
                beyond = -math.log(1 - (words[0] >> 8) / 2**24) / _TAIL
                depth, words = -math.log(1 - (words[1] >> 8) / 2**24), words[2:]
            rest[i], done = (_TAIL + beyond) * (1 - 2 * beyond_is_negative), done + i + 1
