"""The emulator's kernels against their plain NumPy twins."""

import numpy as np
import pytest
import twins

from transceiver.emulator.channel.propagation import TAPS, interpolator, propagate


@pytest.mark.parametrize("block", [16, 32, 64])
@pytest.mark.parametrize(
    "delays", [(0.3, 4.3, 8.3), (0, 16, 17, 40), (8.3, 4.3, 0.3), (0.5, 2.25, 3.5, 7.25), (-900, 5, 900)], ids=str
)
def test_paths_are_interpolated_and_weighted_block_by_block(delays, block, rng):
    """Paths that lie whole samples apart share an interpolation, if they are near and in order."""
    burst, blocks = twins.complex_normal(rng, 300).astype(np.complex64), 448 // block
    positions = 1.001 * block * (np.arange(blocks) + 0.5) - 50 - np.array(delays)[:, None]
    gains, padded = twins.complex_normal(rng, len(delays), 2 * blocks + 1), np.pad(burst, 2000)
    expected, along = np.zeros((blocks, block), complex), np.arange(block)
    for (path, b), position in np.ndenumerate(positions):
        whole, fraction = divmod(round(4096 * position), 4096)
        first = 2000 + whole - block // 2 - (TAPS // 2 - 1)
        delayed = np.correlate(padded[first : first + block + TAPS - 1], interpolator()[fraction])
        parabola = np.polyfit([0, block / 2, block], gains[path, 2 * b : 2 * b + 3], 2)
        expected[b] += np.polyval(parabola, along) * delayed
    expected = expected.ravel() * np.exp(1j * (0.7 + 0.02 * np.arange(blocks * block)))
    assert abs(propagate(burst, positions, gains, block, 0.7, 0.02) - expected).max() < 2e-5
