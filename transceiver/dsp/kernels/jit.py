"""Compile kernels with numba, each once, and load them quickly in later runs.

numba alone gives every function machine code and two wrappers, even one that only other kernels call, and then
optimises it again in each caller. Here a kernel is compiled in two stages, and both are kept on disk:

1. Its *body* is LLVM bitcode, which includes the bodies of all that it calls.
2. Only a kernel that Python calls becomes an *executable*: the body and a wrapper, optimised together, as machine code.

Loading an executable needs neither numba's compiler nor its registries. Our uses of its internals are all in
this folder.
"""

import contextlib
import copy
import gc
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import _dynfunc
from numba.core import (
    codegen,
    compiler,
    compiler_lock,
    event,
    registry,
    runtime,
    serialize,
    typed_passes,
    typing,
    untyped_passes,
)
from numba.core.environment import Environment

from transceiver.dsp.kernels.pinned import PinnedType
from transceiver.support import compiling, disk_cache

F = TypeVar("F", bound=Callable[..., Any])
# The numba types of a kernel's arguments.
_Types = tuple[Any, ...]

# Everything that lets LLVM vectorise sums and fuse multiplies. NaN and infinity keep their meaning.
FAST_MATH = frozenset({"reassoc", "contract", "nsz", "arcp"})

# Ours, and what stands for LLVM's own. Copies of a loop take a third of its time, and gain the link 1 % at most.
_LLVM_OPTIONS = {
    "unroll-max-count": (1, 2**32 - 1),
    "force-vector-interleave": (1, 0),
    "enable-epilogue-vectorization": (0, 1),
}

_names: set[str] = set()
_fingerprints: dict[str, str] = {}
# The Python objects that compiled code refers to, such as the dtype of a result, by the symbol that points to them.
_constants: dict[str, list[Any]] = {}
# The executables in this process, each with the environments that hold its constants.
_loaded: dict[str, dict[str, Any]] = {}


def kernel(function: F) -> F:
    """Compile `function` on first use. It releases the GIL."""
    return cast(F, _Kernel(function, allocates=True))


def inner_kernel(function: F) -> F:
    """A `kernel` that makes and returns no array, and so need not count references to those that it is given.

    Each count is an atomic instruction. In an inner loop, those for a tuple of arrays can outweigh the work.
    """
    return cast(F, _Kernel(function, allocates=False))


class _Body(NamedTuple):
    """`descriptor` is numba's, with the function's symbol and types."""

    descriptor: Any
    bitcode: bytes
    constants: dict[str, list[Any]]


class _Executable(NamedTuple):
    machine_code: bytes
    constants: dict[str, list[Any]]


class _Overload(NamedTuple):
    """What a dispatcher needs of a compiled signature."""

    signature: Any
    entry_point: Any
    objectmode: bool = False


class _Kernel(registry.CPUDispatcher):
    """numba calls `compile` when Python passes new types, and `get_call_template` when a kernel does."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        options = {"nopython": True, "fastmath": set(FAST_MATH), "error_model": "numpy", "_nrt": allocates}
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)
        self._name, self._allocates = f"{function.__module__}.{function.__qualname__}", allocates
        self._fingerprint = _fingerprint(function)
        self._bodies: dict[_Types, tuple[Any, Any]] = {}
        _names.add(self._name)

    def __reduce__(self) -> str:
        """Pickled by name, as a function is."""
        return self.__qualname__

    def compile(self, types: _Types) -> Any:
        with compiler_lock.global_compiler_lock:
            if types not in self.overloads:
                symbol = self._key("executable", types)
                executable = self._cached(symbol, lambda: self._make_executable(types, symbol))
                self.add_overload(_Overload(typing.signature(None, *types), self._load(executable, symbol)))
            return self.overloads[types].entry_point

    def get_call_template(self, types: _Types, keywords: dict[str, Any]) -> Any:
        parameters, types = self.fold_argument_types(types, keywords)
        descriptor, _ = self._body(types := tuple(types))
        signature = typing.signature(descriptor.restype, *types)
        return typing.make_concrete_template(self._name, self._name, [signature]), parameters, types, {}

    def get_overload(self, types: _Types) -> Any:
        """The key under which a caller finds the body."""
        return self._body(tuple(types))[0]

    def _compilation_chain_init_hook(self) -> None:
        """numba would search every installed package for extensions. Its compiler does that anyway."""

    def _key(self, stage: str, types: _Types) -> str:
        described = repr((self._fingerprint, self._name, types, self.targetctx.codegen().magic_tuple()))
        return f"{self.__name__}-{stage}-{hashlib.sha256(described.encode()).hexdigest()[:20]}"

    def _cached(self, key: str, make: Callable[[], Any]) -> Any:
        def pickled() -> bytes:
            from transceiver.dsp.kernels.shortcuts import shortcuts  # it imports the compiler's registries

            compiling.report(compiling.Report(self._name, len(_names)))
            with _without_garbage_collection(), shortcuts():
                return serialize.dumps(make())

        return pickle.loads(disk_cache.cached(key, pickled))

    def _body(self, types: _Types) -> tuple[Any, Any]:
        """Its descriptor, and a library that callers link in."""
        if types not in self._bodies:
            self.targetctx.refresh()
            body = self._cached(self._key("body", types), lambda: self._make_body(types))
            _constants.update(body.constants)
            library = _BodyLibrary(self.targetctx.codegen(), self._name)
            library.take(llvm.parse_bitcode(body.bitcode))
            self.targetctx.insert_user_function(body.descriptor, body.descriptor, [library])
            self._bodies[types] = body.descriptor, library
        return self._bodies[types]

    def _make_body(self, types: _Types) -> _Body:
        with _bodies_only(self.targetctx):
            compiled = self._compiler.compile(types, None)
        descriptor, module = compiled.fndesc, compiled.library.module
        descriptor.typemap = descriptor.calltypes = None
        symbols = [variable.name for variable in module.global_variables]
        return _Body(
            descriptor, module.as_bitcode(), {name: _constants[name] for name in symbols if name in _constants}
        )

    def _make_executable(self, types: _Types, symbol: str) -> _Executable:
        from transceiver.dsp.kernels.wrapper import wrapper_module

        descriptor, body = self._body(tuple(each.inner if isinstance(each, PinnedType) else each for each in types))
        # Only the wrapper knows which arguments are pinned.
        descriptor = copy.copy(descriptor)
        descriptor.argtypes = types
        context = self.targetctx.subtarget(enable_nrt=self._allocates, fndesc=descriptor)
        library = _ExecutableLibrary(context.codegen(), symbol)
        library.add_linking_library(body)
        if self._allocates:
            library.add_linking_library(runtime.rtsys.library)
        environment = _environment(_constants[descriptor.env_name])
        with context.push_code_library(library):
            library.add_ir_module(wrapper_module(context, descriptor, environment))
        library.finalize()
        # Other executables have the same callees, so each keeps its symbols to itself.
        constants: dict[str, list[Any]] = {}
        known = _constants | {descriptor.env_name: environment.consts}
        for value in (*library.module.functions, *library.module.global_variables):
            if value.name.startswith("numba.dynamic.globals"):
                raise TypeError(f"{self._name} holds the address of a global, which cannot be cached. Pass it in.")
            if value.name == descriptor.llvm_cpython_wrapper_name:
                value.name = symbol
            elif value.name in known:
                value.name, own = f"{symbol}.{len(constants)}", known[value.name]
                constants[value.name] = own
            elif not value.is_declaration:
                value.linkage = "internal"
        return _Executable(context.codegen()._tm.emit_object(library.module), constants)

    def _load(self, executable: _Executable, symbol: str) -> Any:
        _register_allocator()
        generator = self.targetctx.codegen()
        engine = generator._engine._ee
        if symbol not in _loaded:
            engine.add_object_file(llvm.ObjectFileRef.from_data(executable.machine_code))
            engine.finalize_object()
            _loaded[symbol] = {name: _environment(own) for name, own in executable.constants.items()}
            for name, environment in _loaded[symbol].items():
                generator.set_env(name, environment)
        address = engine.get_function_address(symbol)
        return _dynfunc.make_function(numba, self.__name__, "", address, _environment([]), ())


class _Compiler(compiler.CompilerBase):
    """Leaves out passes where they have nothing to do, since each analyses the whole function to find that out."""

    def define_pipelines(self) -> list[Any]:
        pipeline, needless = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state), set()
        if not any(isinstance(constant, CodeType) for constant in self.state.func_id.code.co_consts):
            needless.add(untyped_passes.InlineClosureLikes)
        if not self.state.flags.nrt:
            # One fuses expressions that make arrays, and the other marks where references are let go.
            needless |= {typed_passes.NopythonRewrites, typed_passes.IRLegalization}
        pipeline.passes[:] = [each for each in pipeline.passes if each[0] not in needless]
        return [pipeline]


class _ExecutableLibrary(codegen.JITCodeLibrary):
    """Links as numba does, optimises in fewer passes, and stops before the machine code."""

    @property
    def module(self) -> Any:
        return self._final_module

    def _optimize_functions(self, module: Any) -> None:
        """Enough to make the code small, and to drop reference counts before they can hinder the vectoriser."""
        module.data_layout = self.module.data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._pass_builder())

    def _optimize_final_module(self) -> None:
        passes = (builder := self._pass_builder()).getModulePassManager()
        passes.add_refprune_pass()
        try:
            for option, (ours, _) in _LLVM_OPTIONS.items():
                llvm.set_option("afdm", f"-{option}={ours}")
            passes.run(self.module, builder)
        finally:
            for option, (_, usual) in _LLVM_OPTIONS.items():
                llvm.set_option("afdm", f"-{option}={usual}")

    def _pass_builder(self) -> Any:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        return llvm.create_pass_builder(self.codegen._tm, tuning)

    def _finalize_final_module(self) -> None:
        compiling.step()
        self._finalized = True


class _BodyLibrary(_ExecutableLibrary):
    """Leaves inlining and vectorising to the executable."""

    def take(self, module: Any) -> None:
        self._final_module, self._finalized = module, True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass


def _bodies_only(context: Any) -> contextlib.AbstractContextManager[None]:
    """Within this numba makes only bodies, also of its own functions, such as `np.zeros`."""
    from transceiver.dsp.kernels.shortcuts import replaced

    generator = context.codegen()
    return replaced(
        (generator, "_library_class", _BodyLibrary),
        (generator, "set_env", lambda name, environment: _constants.update({name: environment.consts})),
        (context, "create_cpython_wrapper", lambda *_, **__: None),
        (context, "create_cfunc_wrapper", lambda *_: None),
    )


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and the collector would take a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _environment(constants: list[Any]) -> Any:
    environment = Environment({})
    environment.consts.extend(constants)
    return environment


@cache
def _register_allocator() -> None:
    """Tell the linker where numba's run-time functions are. numba only does that as it starts its compiler."""
    for name, address in runtime._nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of all source that a module's kernels are built from, and of the constants and tuples that it imports."""
    if function.__module__ not in _fingerprints:
        digest = hashlib.sha256(_compiler_fingerprint() + Path(function.__code__.co_filename).read_bytes())
        for value in function.__globals__.values():
            home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
            digest.update(_fingerprints.get(home, "").encode())
            if isinstance(value, int | float | complex | np.generic | np.ndarray):
                digest.update(np.asarray(value).tobytes())
            elif isinstance(value, type) and issubclass(value, tuple):
                digest.update(repr(getattr(value, "_fields", ())).encode())
        _fingerprints[function.__module__] = digest.hexdigest()
    return _fingerprints[function.__module__]


@cache
def _compiler_fingerprint() -> bytes:
    # Such as NUMBA_BOUNDSCHECK.
    options = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_") and "CACHE" not in name}
    versions = sys.version, np.__version__, numba.__version__, llvm.llvm_version_info, sorted(options.items())
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return repr(versions).encode() + b"".join(sources)


class _CompilerSteps(event.Listener):
    def on_start(self, _: event.Event) -> None:
        compiling.step()

    on_end = on_start


# The lock is also taken to load a kernel from the cache.
for _kind in ("numba:run_pass", "numba:compiler_lock"):
    event.register(_kind, _CompilerSteps())
