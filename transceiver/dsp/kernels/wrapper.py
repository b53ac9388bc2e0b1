"""The function through which Python calls a kernel: it converts the arguments, and releases the GIL for the call.

numba's own checks each argument again, and takes a reference to each array. That makes it as large as the average
kernel, which costs time to compile, and at every call while the caches are cold. Here the dispatcher has checked the
types, and the caller keeps the arrays alive. So a kernel can return only arrays that it has made.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callwrapper, cgutils

from transceiver.dsp.kernels.pinned import PinnedType, in_whole_words
from transceiver.dsp.kernels.shortcuts import replaced


def wrapper_module(context: Any, descriptor: Any, environment: Any) -> Any:
    """An LLVM module with the wrapper of the function that numba's `descriptor` names."""
    module = context.create_module("wrapper")
    signature = context.call_conv.get_function_type(descriptor.restype, descriptor.argtypes)
    body = ir.Function(module, signature, descriptor.llvm_func_name)
    _Wrapper(context, module, body, descriptor, environment, None, release_gil=True).build()
    return module


class _Wrapper(callwrapper.PyCallWrapper):
    def build_wrapper(self, api: Any, builder: Any, _closure: Any, arguments: Any, _keywords: Any) -> None:
        descriptor, convention = self.fndesc, self.context.call_conv
        uncounted = self.context.subtarget(enable_nrt=False).get_python_api(builder)
        given = enumerate(descriptor.argtypes)
        values = [_native(uncounted, kind, api.tuple_getitem(arguments, at)) for at, kind in given]
        # An integer may have been too large.
        with builder.if_then(api.c_api_error(), likely=False):
            builder.ret(api.get_null_object())
        thread = api.save_thread()
        status, result = convention.call_function(
            builder, self.func, descriptor.restype, descriptor.argtypes, values, attrs=("noinline",)
        )
        api.restore_thread(thread)
        with builder.if_then(status.is_ok, likely=True):
            with builder.if_then(status.is_none):
                api.return_none()
            builder.ret(self._boxed(api, builder, result))
        convention.raise_error(builder, api, status)
        builder.ret(api.get_null_object())

    def _boxed(self, api: Any, builder: Any, result: Any) -> Any:
        kind, constants = self._simplified_return_type(), self.get_env(api, builder)
        model = self.context.data_model_manager[kind]
        for _, owner in self.context.nrt.get_meminfos(builder, kind, result) if model.contains_nrt_meminfo() else ():
            with builder.if_then(cgutils.is_null(builder, owner), likely=False):
                api.err_set_string("PyExc_TypeError", "a kernel can return only arrays that it has made")
                builder.ret(api.get_null_object())

        def new_reference(index: int) -> Any:
            api.incref(constant := constants.read_const(index))
            return constant

        # numba would call Python to unpickle the class of each array that it returns.
        with replaced((api, "serialize_object", constants.add_const), (api, "unserialize", new_reference)):
            return api.from_native_return(kind, result, constants)


def _native(api: Any, kind: Any, given: Any) -> Any:
    """The Python object `given`, as a kernel takes a value of this `kind`."""
    context, builder = api.context, api.builder
    if isinstance(kind, PinnedType):
        return _pinned(context, builder, kind.inner, api.long_as_voidptr(given), 0)[0]
    if isinstance(kind, types.BaseTuple):
        items = [_native(api, own, api.tuple_getitem(given, at)) for at, own in enumerate(kind)]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Array):
        array = cgutils.alloca_once(builder, context.get_value_type(kind))
        api.numba_array_adaptor(given, builder.bitcast(array, api.voidptr))
        return builder.load(array)
    if isinstance(kind, types.Omitted):
        return None
    if kind == types.int64:
        return api.long_as_longlong(given)
    if kind == types.float64:
        return api.float_as_double(given)
    return api.to_native_value(kind, given).value


def _pinned(context: Any, builder: Any, kind: Any, memory: Any, at: int) -> tuple[Any, int]:
    """The value that `pinned` has put so many bytes into its `memory`, and where the next one is."""
    if not isinstance(kind, types.BaseTuple):
        native = context.get_value_type(kind)
        value = builder.load(cgutils.pointer_add(builder, memory, at, native.as_pointer()))
        return value, at + in_whole_words(context.get_abi_sizeof(native))
    items = []
    for own in kind:
        item, at = _pinned(context, builder, own, memory, at)
        items.append(item)
    return context.make_tuple(builder, kind, items), at
