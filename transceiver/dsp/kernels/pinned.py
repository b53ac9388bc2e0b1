"""Kernel arguments that are converted once, and not at every call.

numba finds the type of each argument at each call, and converts it. For a tuple of a dozen arrays that takes longer
than many a kernel does. A `pinned` tuple keeps its converted form, and reaches the kernel as the tuple itself.
"""

from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import _dispatcher
from numba.core import cgutils
from numba.extending import NativeValue, register_model, unbox

T = TypeVar("T")


class PinnedType(numba.types.Type):
    """That of a `pinned` tuple, which has the type `inner`."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        super().__init__(f"pinned {inner}")


# `typeof` takes far longer than a fingerprint does.
_types: dict[bytes, PinnedType] = {}


def pinned(value: T) -> T:
    """What stands for a tuple of numbers, arrays and such tuples in a call of a kernel, and nowhere else.

    Write into the arrays as usual.
    """
    return cast(T, _Pinned(value))


def unpinned(stand_in: T) -> T:
    return cast(T, cast(_Pinned, stand_in).value)


class _Pinned:
    __slots__ = ("_converted", "_numba_type_", "address", "value")

    def __init__(self, value: Any) -> None:
        if (fingerprint := _dispatcher.compute_fingerprint(value)) not in _types:
            _types[fingerprint] = PinnedType(numba.typeof(value))
        self.value, self._numba_type_ = value, _types[fingerprint]
        # The first word says whether the others have been filled in.
        self._converted = np.zeros(1 + _words(value), np.int64)
        self.address = self._converted.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pinned, (self.value,)


def _words(value: Any) -> int:
    """At least as many as its converted form takes."""
    if isinstance(value, tuple):
        return sum(map(_words, value))
    return 5 + 2 * value.ndim if isinstance(value, np.ndarray) else 2


register_model(PinnedType)(lambda models, kind: models.lookup(kind.inner))


@unbox(PinnedType)
def _unbox(kind: PinnedType, stand_in: Any, c: Any) -> Any:
    builder, api = c.builder, c.pyapi
    layout = cgutils.ir.LiteralStructType([cgutils.intp_t, c.context.get_value_type(kind.inner)])
    address = api.object_getattr_string(stand_in, "address")
    converted = builder.bitcast(api.long_as_voidptr(address), layout.as_pointer())
    api.decref(address)
    is_filled, native = (cgutils.gep_inbounds(builder, converted, 0, field) for field in (0, 1))
    with builder.if_then(cgutils.is_null(builder, builder.load(is_filled)), likely=False):
        # The Python tuple keeps the arrays alive, so their references are not counted.
        uncounted = c.context.subtarget(enable_nrt=False).get_python_api(builder)
        value = api.object_getattr_string(stand_in, "value")
        builder.store(uncounted.to_native_value(kind.inner, value).value, native)
        builder.store(cgutils.intp_t(1), is_filled)
        api.decref(value)
    return NativeValue(builder.load(native))
