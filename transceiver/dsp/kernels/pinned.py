"""Kernel arguments that are converted once, and not at every call.

numba finds the type of each argument at each call, and converts it. For a tuple of a dozen arrays that takes longer
than many a kernel does. A `pinned` tuple keeps its converted form, and reaches the kernel as the tuple itself.
"""

from typing import Any, Self, TypeVar, cast

import numba
import numpy as np
from numba import _dispatcher
from numba.extending import register_model, typeof_impl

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


def in_whole_words(size: int) -> int:
    """The bytes that a value of this `size` takes in a pinned tuple's memory."""
    return -(-size // 8) * 8


class _Pinned(int):
    """The address of the converted form. It keeps that alive, and the tuple with its arrays."""

    value: Any
    _converted: Any
    _numba_type_: PinnedType

    def __new__(cls, value: Any) -> Self:
        if (fingerprint := _dispatcher.compute_fingerprint(value)) not in _types:
            _types[fingerprint] = PinnedType(numba.typeof(value))
        converted = np.frombuffer(_converted(value), np.int64).copy()
        made = super().__new__(cls, converted.ctypes.data)
        made.value, made._converted, made._numba_type_ = value, converted, _types[fingerprint]
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pinned, (self.value,)


def _converted(value: Any) -> bytes:
    """Its numbers and arrays one after the other, each as numba holds it. An array has no owner and no parent."""
    if isinstance(value, tuple):
        return b"".join(map(_converted, value))
    if isinstance(value, np.ndarray):
        fields = 0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides
        return np.array(fields, np.intp).tobytes()
    number = np.asarray(value).tobytes()
    return number.ljust(in_whole_words(len(number)), b"\0")


register_model(PinnedType)(lambda models, kind: models.lookup(kind.inner))
typeof_impl.register(_Pinned)(lambda stand_in, _: stand_in._numba_type_)
