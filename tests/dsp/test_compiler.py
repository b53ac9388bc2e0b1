"""Our changes to numba's compiler, against the same functions as Python runs them."""

from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from transceiver.dsp.kernels import shortcuts
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.pinned import pinned


class Mixed(NamedTuple):
    on: bool
    off: bool
    small: np.float32
    rows: np.ndarray
    gain: complex


@inner_kernel
def _loops(start, stop, step):
    total, last = 0, -99
    for last in range(start, stop, step):
        for inner in range(last):
            if inner == 5:
                break
            total = (3 * total + inner - last) % 1009
    return total, last


@given(st.integers(-12, 12), st.integers(-12, 12), st.integers(-5, 5).filter(bool))
def test_a_loop_takes_the_steps_of_its_range(start, stop, step):
    assert _loops(start, stop, step) == _loops.py_func(start, stop, step)


@inner_kernel
def _weighted(mixed, row):
    return mixed.rows[row].sum() * mixed.gain * (mixed.small if mixed.on and not mixed.off else 1.0)


@kernel
def _views(mixed, start, stop, step):
    part, value = mixed.rows[-1, start:stop:step], _weighted(mixed, 0)
    for each in part:
        value = value * 1j + each if each > 5 else value.conjugate() / (each + 1j)
    return value, part.copy(), mixed.rows.reshape(-1, 2).T[1].copy()


@given(st.integers(-8, 8), st.integers(-8, 8), st.integers(-3, 3).filter(bool), st.booleans(), st.booleans())
def test_slices_complex_numbers_and_named_tuples_are_as_in_python(start, stop, step, on, is_pinned):
    mixed = Mixed(on, False, np.float32(0.25), np.arange(-3.0, 9).reshape(2, 6), 2 - 1j)
    found = _views(pinned(mixed) if is_pinned else mixed, start, stop, step)
    for own, expected in zip(found, _views.py_func(mixed, start, stop, step), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-6)


@kernel
def _tail(values, count):
    return count, values[count:]


def test_a_kernel_cannot_return_an_array_that_it_does_not_own():
    with pytest.raises(TypeError, match="only arrays that it has made"):
        _tail(np.zeros(4), 1)


def test_numpys_numbers_are_taken_and_an_integer_that_is_too_large_is_refused():
    assert _loops(np.int64(0), np.int64(9), 2) == _loops.py_func(0, 9, 2)
    with pytest.raises(OverflowError):
        _loops(0, 2**70, 1)


def test_an_error_in_a_kernel_reaches_python():
    with pytest.raises(ValueError, match="slice step"):
        _views(Mixed(True, False, np.float32(1), np.zeros((2, 6)), 1j), 0, 3, 0)


def test_numba_is_left_as_it_was_even_after_an_error():
    owners = numba.core.lowering.Lower, numba.core.base.BaseContext, numba.types.Function, numba.np.arrayobj
    before = [dict(vars(owner)) for owner in owners]
    with pytest.raises(KeyError), shortcuts.shortcuts(), shortcuts.shortcuts():
        raise KeyError
    assert [dict(vars(owner)) for owner in owners] == before
