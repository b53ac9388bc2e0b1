"""Work that numba's compiler does and our kernels do not need. Leaving it out saves a sixth of its time.

The time goes with the number of LLVM instructions that numba writes, since Python makes and prints each, and LLVM then
has to remove most. The shortcuts are in force only while one of our kernels is being compiled.
"""

import contextlib
from collections.abc import Iterator
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import ir
from numba.core import base, cgutils, datamodel, lowering, postproc, transforms
from numba.np import arrayobj

from transceiver.dsp.kernels.pinned import PinnedType

_make_array, _make_helper, _extract = arrayobj.make_array, base.BaseContext.make_helper, ir.IRBuilder.extract_value
_lower_expression, _delete_variable = lowering.Lower.lower_expr, lowering.Lower.delvar
_post_process = postproc.PostProcessor.run
# numba changes the fields of none of these within a loop.
_KEPT_IN_REGISTERS = numba.types.Array, numba.types.Complex, numba.types.Pair, numba.types.SliceType
# What numba's built-in functions and operators return, by function and argument types.
_call_types: dict[tuple[Any, tuple[Any, ...]], Any] = {}
_sizes: dict[str, int] = {}


@contextlib.contextmanager
def replaced(*replacements: tuple[Any, str, Any]) -> Iterator[None]:
    """Within this, each (owner, name, value) has that value."""
    with contextlib.ExitStack() as stack:
        for owner, name, value in replacements:
            if name in vars(owner):
                stack.callback(setattr, owner, name, vars(owner)[name])
            else:
                stack.callback(delattr, owner, name)
            setattr(owner, name, value)
        yield


def shortcuts() -> contextlib.AbstractContextManager[None]:
    return replaced(
        (numba.types.Function, "get_call_type", _call_type),
        (arrayobj, "make_array", _array_fields),
        (base.BaseContext, "make_helper", _other_fields),
        (ir.IRBuilder, "extract_value", _extract_unless_known),
        (base.BaseContext, "get_arg_packer", _packer),
        (base.BaseContext, "get_abi_sizeof", _size),
        (lowering.Lower, "lower_expr", _lower_with_plain_loops),
        (lowering.Lower, "delvar", _delete_if_counted),
        (postproc.PostProcessor, "run", _post_process_lazily),
    )


def _call_type(function: Any, context: Any, types: tuple[Any, ...], keywords: Any) -> Any:
    """numba would try all its rules each time that it meets `a + b` or `a[i]`, which is several times for each."""
    key = function, tuple(types)
    if not keywords and key in _call_types:
        return _call_types[key]
    signature = numba.types.BaseFunction.get_call_type(function, context, types, keywords)
    # One that numba implements in Python is compiled anew for each set of options.
    if not keywords and function.get_impl_key(signature) is function.typing_key:
        _call_types[key] = signature
    return signature


class _InRegisters(cgutils.ValueStructProxy):
    """The fields of an array, say. numba would copy it to the stack for each use, and load them there.

    It goes to the stack only once its address is asked for, or it is changed in a later block than its own.
    """

    def __init__(self, context: Any, builder: Any, value: Any = None, ref: Any = None) -> None:
        self._context, self._builder, self._home = context, builder, builder.block
        self._datamodel = context.data_model_manager[self._fe_type]
        self._be_type, self._slot = self._datamodel.get_value_type(), ref
        self._fields = self._be_type(None) if value is None else value
        if ref is not None and value is not None:
            builder.store(value, ref)

    def __getitem__(self, index: int) -> Any:
        return super().__getitem__(index) if self._slot else self._builder.extract_value(self._fields, index)

    def __setitem__(self, index: int, value: Any) -> None:
        if self._slot or self._builder.block is not self._home:
            super().__setitem__(index, value)
        else:
            self._fields = self._builder.insert_value(self._fields, value, index)

    def _getvalue(self) -> Any:
        return super()._getvalue() if self._slot else self._fields

    @property
    def _value(self) -> Any:
        if not self._slot:
            self._slot = cgutils.alloca_once(self._builder, self._be_type)
            with self._builder.goto_block(self._home):
                self._builder.store(self._fields, self._slot)
        return self._slot

    _outer_ref = _value


@cache
def _fields_of(kind: Any) -> type[_InRegisters]:
    return type("Fields", (_InRegisters,), {"_fe_type": kind})


def _array_fields(kind: Any) -> Any:
    # A part of numba that is first imported meanwhile keeps this function for good.
    is_in_force = arrayobj.make_array is _array_fields
    return _fields_of(kind) if is_in_force and type(kind) in _KEPT_IN_REGISTERS else _make_array(kind)


def _other_fields(context: Any, builder: Any, kind: Any, value: Any = None, ref: Any = None) -> Any:
    if type(kind) in _KEPT_IN_REGISTERS:
        return _fields_of(kind)(context, builder, value, ref)
    return _make_helper(context, builder, kind, value, ref)


def _extract_unless_known(builder: Any, whole: Any, index: Any, name: str = "") -> Any:
    """numba often takes apart what it has just put together, or has just taken apart."""
    inner = whole
    while isinstance(index, int) and isinstance(inner, ir.InsertValue) and len(inner.indices) == 1:
        if inner.indices[0] == index:
            return inner.value
        inner = inner.aggregate
    if not isinstance(index, int) or isinstance(whole, ir.Constant):
        return _extract(builder, whole, index, name)
    taken = vars(whole).setdefault("taken", {})
    if (builder.block, index) not in taken:
        taken[builder.block, index] = _extract(builder, whole, index, name)
    return taken[builder.block, index]


class _Whole(datamodel.models.PrimitiveModel):
    """A named tuple as one argument. numba would pass each number in each of its arrays by itself."""


def _packer(context: Any, kinds: Any) -> Any:
    models = context.data_model_manager

    def lookup(kind: Any) -> Any:
        named = kind.inner if isinstance(kind, PinnedType) else kind
        # Functions that take numba's own tuples may be compiled, or called, without these shortcuts.
        home = named.instance_class.__module__ if isinstance(named, numba.types.BaseNamedTuple) else None
        if home and not home.startswith(("numba.", "numpy.")):
            return _Whole(models, kind, models[kind].get_value_type())
        return models[kind]

    return datamodel.ArgPacker(SimpleNamespace(lookup=lookup), kinds)


def _lower_with_plain_loops(lower: Any, kind: Any, expression: Any) -> Any:
    """A kernel's `for` over a range, as C would have it. numba's own counts the steps first, in ninety instructions."""
    if expression.op not in ("getiter", "iternext") or lower.fndesc.modname.startswith("numba"):
        return _lower_expression(lower, kind, expression)
    operand, builder = lower.typeof(expression.value.name), lower.builder
    if operand not in (numba.types.range_state64_type, numba.types.range_iter64_type):
        return _lower_expression(lower, kind, expression)
    given = _fields_of(operand)(lower.context, builder, lower.loadvar(expression.value.name))
    made = _fields_of(kind)(lower.context, builder)
    stop, step = given.stop, given.step
    if expression.op == "getiter":
        made.iter, made.stop, made.step = (counter := cgutils.alloca_once(builder, stop.type)), stop, step
        builder.store(given.start, counter)
    else:
        made.first = value = builder.load(counter := given.iter)
        below, above = builder.icmp_signed("<", value, stop), builder.icmp_signed(">", value, stop)
        made.second = builder.select(builder.icmp_signed(">", step, step.type(0)), below, above)
        builder.store(builder.add(value, step, flags=["nsw"]), counter)
    return made._getvalue()


def _size(context: Any, kind: Any) -> int:
    """For each variable, numba would have LLVM parse a module to find it."""
    if (name := str(kind)) not in _sizes:
        _sizes[name] = kind.get_abi_size(context.target_data)
    return _sizes[name]


def _delete_if_counted(lower: Any, name: str) -> None:
    """numba would load and clear every variable after its last use. Only a counted reference needs that."""
    if lower.context.enable_nrt and lower.context.data_model_manager[lower.typeof(name)].contains_nrt_meminfo():
        _delete_variable(lower, name)


def _post_process_lazily(processor: Any, emit_dels: bool = False, extend_lifetimes: bool = False) -> None:
    """numba would work out the variables' lifetimes after many passes, for loops that it hands back to Python."""
    function = processor.func_ir
    if function.is_generator:
        _post_process(processor, emit_dels, extend_lifetimes)
        return
    function.blocks, function.generator_info = transforms.canonicalize_cfg(function.blocks), None
    function.variable_lifetime = postproc.VariableLifetime(function.blocks)
    if emit_dels:
        processor._insert_var_dels(extend_lifetimes=extend_lifetimes)
