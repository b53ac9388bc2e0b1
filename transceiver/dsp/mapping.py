"""Kernels between bits and points. On cold caches, the NumPy calls for a slot take several times as long."""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel

_TAN_22_5_DEGREES = math.tan(math.pi / 8)


@inner_kernel
def map_bits(bits: Array, point_of_label: Array, points: Array) -> bool:
    """Set each of `points` from its share of `bits`, high bit first. Returns whether all those were 0 or 1."""
    size, seen = len(bits) // max(len(points), 1), 0
    for i in range(len(points)):
        label = 0
        for at in range(i * size, (i + 1) * size):
            bit = bits[np.uint64(at)]
            label, seen = 2 * label + (bit & 1), seen | bit
        points[i] = point_of_label[np.uint64(label)]
    return seen < 2


@inner_kernel
def decide_psk(values: Array, bits: Array) -> None:
    """Each bit of a Gray label tells the side of one more mirror line: the axes, the diagonals, and those between."""
    size = bits.shape[1]
    for i in range(len(values)):
        x, y = values[i].real, values[i].imag
        bits[i, 0] = y < 0
        if size > 1:
            bits[i, 1] = x < 0
        if size > 2:
            bits[i, 2] = abs(x) < abs(y)
        if size > 3:
            bits[i, 3] = (_TAN_22_5_DEGREES * abs(x) < abs(y)) & (_TAN_22_5_DEGREES * abs(y) < abs(x))


@inner_kernel
def count_errors(received: Array, sent: Array) -> tuple[int, int]:
    """How many bits differ, and in how many rows none does."""
    errors = clean_rows = 0
    for row in range(len(sent)):
        in_row = 0
        for i in range(sent.shape[1]):
            in_row += received[row, i] != sent[row, i]
        errors, clean_rows = errors + in_row, clean_rows + (in_row == 0)
    return errors, clean_rows
