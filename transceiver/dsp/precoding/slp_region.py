"""The constructive region of a row of symbols, as linear constraints."""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.qam import STEP


class Region(NamedTuple):
    """Re(edges[e, m] · z[m]) is at least levels[e·n + m], and exactly that where `held`."""

    edges: Array
    levels: Array
    held: Array


def region(symbols: Array, order: int, qam: bool) -> Region:
    """A PSK point may move into the cone behind it. A QAM point may move outwards in its outer coordinates."""
    if qam:
        edges = np.array([np.sign(symbols.real), -1j * np.sign(symbols.imag)])
    else:
        sin, cos = np.sin(np.pi / order), np.cos(np.pi / order)
        # The two edges of BPSK's half-plane are one line.
        edges = np.outer([1.0] if order == 2 else [sin - 1j * cos, sin + 1j * cos], symbols.conj())
    levels = (edges * symbols).real.ravel()
    return Region(edges, levels, (levels < 2 * STEP) & qam)
