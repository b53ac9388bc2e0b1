"""A SIMD value for numba kernels: LANES real or complex numbers that act as one.

A recursion such as a Cholesky factorisation cannot be vectorised along its own length, but eight of
them can run side by side. These values are LLVM vectors, so the kernels are vectorised by
construction, and LLVM maps them to whatever instructions the host has.

A *lane array* is a float array shaped (rows, 2, LANES): the real parts of a row, then its imaginary
parts. `load` and `store` move one row and do not check bounds. Values support +, −, *, unary minus,
`.real`, `.imag` and `.conjugate()`, and mix with scalars.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import FAST_MATH

LANES = 8
WIDE = LANES * (2 if binding.get_host_cpu_features().get("avx512f") else 1)
"""The floats in this processor's widest register. It may change no result by more than a rounding."""
_FLAGS = tuple(sorted(FAST_MATH))
_CACHE_LINE = 64

# The real and imaginary LLVM vectors of a value. A real value has None for the second.
_Parts = tuple[Any, Any]


def lane_array(rows: int, dtype: Any) -> Array:
    """A zeroed lane array that starts on a cache line."""
    size = rows * 2 * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, 2, LANES)


def pack_columns(matrix: Array, dtype: Any) -> Array:
    """Spread the columns of `matrix` (rows, columns) over lanes. Group g holds rows g·rows onwards."""
    rows, columns = matrix.shape
    groups = -(-columns // LANES)
    padded = np.zeros((rows, groups * LANES), np.complex128)
    padded[:, :columns] = matrix
    grouped = padded.reshape(rows, groups, LANES).swapaxes(0, 1).reshape(-1, LANES)
    packed = lane_array(groups * rows, dtype)
    packed[:, 0], packed[:, 1] = grouped.real, grouped.imag
    return packed


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int, is_complex: bool) -> None:
        self.dtype, self.count, self.is_complex = dtype, count, is_complex
        super().__init__(name=f"Lanes({dtype}, {count}, {is_complex})")


def _vector(kind: _Lanes) -> Any:
    return ir.VectorType(ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType(), kind.count)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        vector = _vector(kind)
        super().__init__(manager, kind, ir.LiteralStructType([vector, vector]) if kind.is_complex else vector)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, _Lanes) else isinstance(kind, types.Complex)


def _split(context: Any, builder: Any, value: Any, kind: Any, like: _Lanes) -> _Parts:
    """The vectors of a value. A scalar is repeated in every lane of `like`."""
    parts = [builder.extract_value(value, i) for i in (0, 1)] if _is_complex(kind) else [value]
    if not isinstance(kind, _Lanes):
        scalar = kind.underlying_float if _is_complex(kind) else kind
        empty = ir.Constant(_vector(like), None)
        first = ir.Constant(ir.VectorType(ir.IntType(32), like.count), None)
        for i, part in enumerate(parts):
            seed = builder.insert_element(empty, context.cast(builder, part, scalar, like.dtype), ir.IntType(32)(0))
            parts[i] = builder.shuffle_vector(seed, empty, first)
    return parts[0], parts[1] if len(parts) == 2 else None


def _merge(builder: Any, real: Any, imag: Any) -> Any:
    return real if imag is None else cgutils.make_anonymous_struct(builder, [real, imag])


def _lowering(emit: Callable[..., _Parts]) -> Callable[..., Any]:
    """What numba calls to generate an operation, from the instructions that it emits on the operands' vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = signature.return_type
        operands = (_split(context, builder, v, k, result) for v, k in zip(values, signature.args, strict=True))
        return _merge(builder, *emit(builder, *operands))

    return generate


def _common_type(a: Any, b: Any, always_complex: bool = False) -> Any:
    lanes = a if isinstance(a, _Lanes) else b
    return _Lanes(lanes.dtype, lanes.count, always_complex or _is_complex(a) or _is_complex(b))


def _binary(emit: Callable[[Any, _Parts, _Parts], _Parts], always_complex: bool = False) -> Any:
    """Make a function of two values, at least one of them lanes."""
    return intrinsic(lambda _typing, a, b: (_common_type(a, b, always_complex)(a, b), _lowering(emit)))


def _emit_add(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    real, imag = (
        p if q is None else q if p is None else builder.fadd(p, q, flags=_FLAGS) for p, q in zip(x, y, strict=True)
    )
    return real, imag


def _emit_negate(builder: Any, x: _Parts) -> _Parts:
    real, imag = (None if p is None else builder.fneg(p, flags=_FLAGS) for p in x)
    return real, imag


def _emit_multiply(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    def times(p: Any, q: Any) -> Any:
        return None if p is None or q is None else builder.fmul(p, q, flags=_FLAGS)

    minus_imag = _emit_negate(builder, x)[1]
    return _emit_add(builder, (times(x[0], y[0]), times(x[0], y[1])), (times(minus_imag, y[1]), times(x[1], y[0])))


def _emit_maximum(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    return builder.select(builder.fcmp_ordered(">", x[0], y[0]), x[0], y[0]), None


def _emit_with_sign(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    negative = builder.fcmp_ordered("<", y[0], ir.Constant(y[0].type, None))
    return builder.select(negative, builder.fneg(x[0]), x[0]), None


join = _binary(lambda _, x, y: (x[0], y[0]), always_complex=True)
"""join(a, b) is a + jb for real a and b."""
divide = _binary(lambda builder, x, y: (builder.fdiv(x[0], y[0]), None))
"""divide(a, b) is a / b for real a and b."""
maximum = _binary(_emit_maximum)
"""maximum(a, b) is the larger in each lane, and b where either is NaN."""
with_sign = _binary(_emit_with_sign)
"""with_sign(a, b) is a, negated in the lanes where b is negative."""


def _define_operator(operators: tuple[Any, Any], emit: Callable[[Any, _Parts, _Parts], _Parts]) -> None:
    """It is emitted in place. With `overload`, numba would compile a function for each pair of types."""

    def result_type(a: Any, b: Any) -> Any:
        are_numbers = all(isinstance(kind, _Lanes | types.Number | types.Boolean) for kind in (a, b))
        return _common_type(a, b) if are_numbers and (isinstance(a, _Lanes) or isinstance(b, _Lanes)) else None

    for operation in operators:
        type_callable(operation)(lambda _: result_type)
        lower_builtin(operation, _Lanes, _Lanes)(_lowering(emit))
        for scalar in (types.Number, types.Boolean):
            lower_builtin(operation, _Lanes, scalar)(_lowering(emit))
            lower_builtin(operation, scalar, _Lanes)(_lowering(emit))


_define_operator((operator.add, operator.iadd), _emit_add)
_define_operator((operator.sub, operator.isub), lambda builder, x, y: _emit_add(builder, x, _emit_negate(builder, y)))
_define_operator((operator.mul, operator.imul), _emit_multiply)
type_callable(operator.neg)(lambda _: lambda a: a if isinstance(a, _Lanes) else None)
lower_builtin(operator.neg, _Lanes)(_lowering(_emit_negate))
lower_builtin("lanes.conjugate", _Lanes)(_lowering(lambda builder, x: (x[0], _emit_negate(builder, x)[1])))


@infer_getattr
class _LanesAttributes(templates.AttributeTemplate):
    key = _Lanes

    def resolve_real(self, kind: _Lanes) -> _Lanes:
        return _Lanes(kind.dtype, kind.count, is_complex=False)

    resolve_imag = resolve_real

    @templates.bound_function("lanes.conjugate")
    def resolve_conjugate(self, kind: _Lanes, _arguments: Any, _keywords: Any) -> Any:
        return templates.signature(kind)


@lower_getattr(_Lanes, "real")
def _real(context: Any, builder: Any, kind: _Lanes, value: Any) -> Any:
    return _split(context, builder, value, kind, kind)[0]


@lower_getattr(_Lanes, "imag")
def _imag(context: Any, builder: Any, kind: _Lanes, value: Any) -> Any:
    return builder.extract_value(value, 1) if kind.is_complex else ir.Constant(value.type, None)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, kind: _Lanes) -> list[Any]:
    """To a value's vectors in the array that is the first argument: a real one's at the index, or else in that row."""
    (array, index, *_), parts = signature.args, 1 + kind.is_complex
    data, stride = context.make_array(array)(context, builder, values[0]).data, 2 * LANES if kind.is_complex else 1
    offset = builder.mul(context.cast(builder, values[1], index, types.intp), cgutils.intp_t(stride))
    starts = (builder.add(offset, cgutils.intp_t(i * LANES)) for i in range(parts))
    return [builder.bitcast(builder.gep(data, [start]), _vector(kind).as_pointer()) for start in starts]


def _reader(count: int, is_complex: bool) -> Any:
    def read(_typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = _pointers(context, builder, signature, values, kind)
            parts = [builder.load(pointer, align=4, typ=_vector(kind)) for pointer in pointers]
            return _merge(builder, parts[0], parts[1] if is_complex else None)

        kind = _Lanes(array.dtype, count, is_complex)
        return kind(array, index), generate

    return intrinsic(read)


def _writer(is_complex: bool) -> Any:
    def write(_typing: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = _split(context, builder, values[2], value, kind)
            for part, pointer in zip(parts, _pointers(context, builder, signature, values, kind), strict=False):
                builder.store(ir.Constant(_vector(kind), None) if part is None else part, pointer, align=4)

        kind = _Lanes(array.dtype, value.count if isinstance(value, _Lanes) else LANES, is_complex)
        return types.void(array, index, value), generate

    return intrinsic(write)


load, store = _reader(LANES, is_complex=True), _writer(is_complex=True)
"""load(array, row) and store(array, row, value) move a row of a lane array."""
load_run, store_run = _reader(LANES, is_complex=False), _writer(is_complex=False)
"""load_run(array, i) and store_run(array, i, value) move LANES adjacent floats from flat index i on."""
load_wide = _reader(WIDE, is_complex=False)
"""`load_run` for WIDE floats. Such a value mixes only with its like and with scalars, and `store_run` takes it."""


@intrinsic
def lane(_typing: Any, value: Any, index: Any) -> Any:
    """One lane of a real value, as a scalar."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return value.dtype(value, types.intp), generate
