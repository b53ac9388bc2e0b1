import re

import numba
import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st

from transceiver.dsp.banded import Workspace, solve
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels import fft, simd
from transceiver.dsp.kernels.pinned import unpinned
from transceiver.dsp.kernels.simd import LANES, divide, join, lane_array, load, maximum, pack_columns, store, with_sign
from transceiver.dsp.stacked import StackedChannel
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.dsp.waveform.simd_daft import SimdDaft


def unpacked(array):
    return array[:, 0] + 1j * array[:, 1]


@numba.njit
def arithmetic(rows, out):
    a, b = load(rows, 0), load(rows, 1)
    store(out, 0, (a * b.conjugate() - 2.0) * (1 + 2j) + -b)
    store(out, 1, join(maximum(a.real, b.imag), with_sign(a.imag, b.real)))
    store(out, 2, 3 - divide(a.real, b.real) * b)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanes_do_the_arithmetic_of_numpy(dtype, rng):
    (a, b), out = (values := twins.complex_normal(rng, 2, LANES)), lane_array(3, dtype)
    arithmetic(pack_columns(values, dtype), out)
    expected = [
        (a * b.conj() - 2) * (1 + 2j) - b,
        np.maximum(a.real, b.imag) + 1j * a.imag * np.sign(b.real),
        3 - a.real / b.real * b,
    ]
    assert np.allclose(unpacked(out), expected, atol=300 * np.finfo(dtype).eps, rtol=0)


@numba.njit
def scale_a_wide_run(values):
    simd.store_run(values, 1, 2 * simd.load_wide(values, 3) - 1)


def test_a_wide_run_is_stored_whole_and_no_further():
    values = np.arange(40, dtype=np.float32)
    expected = np.r_[0, 2 * values[3 : 3 + simd.WIDE] - 1, values[1 + simd.WIDE :]]
    scale_a_wide_run(values)
    assert values.tolist() == expected.tolist()


@given(st.one_of(st.integers(16, 300), st.sampled_from([16, 32, 64, 128, 2048, 4093, 4096])))
def test_the_lane_fft_matches_numpy(n):
    plan, x = fft.plan_transform(n, None, np.complex64), twins.complex_normal(np.random.default_rng(n), n, LANES)
    data = pack_columns(np.pad(x, ((0, plan.rows - n), (0, 0))), np.float32)
    fft.forward(data, plan)
    assert abs(unpacked(data)[:n] - np.fft.fft(x, axis=0)[plan.order]).max() < 1e-5 * n**0.5
    fft.backward(data, plan)
    assert abs(unpacked(data)[:n] / n - x).max() < 1e-5


@given(st.integers(16, 140), st.integers(0, 16), st.floats(-0.5, 0.5), st.integers(1, 20))
def test_the_lane_daft_matches_the_dense_transform(n, prefix, c1, count):
    daft, x = SimdDaft(Waveform(n, c1, 0.01, prefix)), twins.complex_normal(np.random.default_rng(n), count, n)
    samples = daft.modulate(x)
    assert abs(samples - x @ twins.transmit_matrix(n, c1, 0.01, prefix).T).max() < 1e-5
    assert abs(daft.demodulate(samples, np.arange(0, count, 2)) - x[::2]).max() < 1e-5


def test_the_solver_is_compiled_to_vector_arithmetic():
    fresh = numba.njit(solve.py_func)
    channel = StackedChannel.of(Waveform(), [[TapChannel(np.zeros(1), np.ones((1, 3), complex))]])
    band = unpinned(Workspace(Waveform(), np.float32).band(channel))
    fresh(band, band.signal)
    products = re.findall(r"= fmul [a-z ]*(<8 x float>|float|double)", fresh.inspect_llvm(fresh.signatures[0]))
    assert set(products) == {"<8 x float>"}
