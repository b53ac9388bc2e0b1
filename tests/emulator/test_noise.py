import numpy as np
import pytest
from scipy import stats

from transceiver.emulator.noise import WhiteNoise, generator


def numpy_block(label, index):
    """The twin of the kernel: NumPy's own generator and ziggurat."""
    rng = generator(5, label)
    state = rng.bit_generator.state
    state["state"]["state"][0] ^= np.uint64(index % 2**64)
    rng.bit_generator.state = state
    rng.bit_generator.random_raw(18)
    return rng.standard_normal(4096, np.float32).view(np.complex64)


@pytest.mark.parametrize("first", [-100, 10**10])
def test_the_kernel_draws_what_numpy_does_however_it_is_read(first):
    noise, expected = WhiteNoise(5, "a"), np.concatenate([numpy_block("a", first + i) for i in range(200)])
    np.testing.assert_allclose(noise.take(2048 * first, len(expected)), expected, rtol=1e-6)
    for start, count in ((0, 1), (2047, 2), (5000, 0), (4096, 2048), (7777, 5555)):
        np.testing.assert_allclose(noise.take(2048 * first + start, count), expected[start:][:count], rtol=1e-6)


def test_the_tails_are_gaussian_down_to_one_in_ten_million():
    noise, edges, values = WhiteNoise(1, "tails"), np.array([3, 3.5, 4, 4.5, 5, 5.3]), []
    for start in range(0, 10**8, 10**5):
        block = noise.take(start, 10**5).view(np.float32)
        values.append(block[abs(block) > 3])
    for side in (np.concatenate(values), -np.concatenate(values)):
        expected = stats.poisson(2e8 * stats.norm.sf(edges))
        found = (side[:, None] > edges).sum(axis=0)
        assert ((expected.ppf(1e-4) <= found) & (found <= expected.isf(1e-4))).all()
