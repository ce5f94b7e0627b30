"""A kernel as an object file: making one with Numba, and loading one without compiling.

Numba optimizes and emits every function that a kernel calls, and then all of them again with the
kernel. Here only the kernel is. This is the one file that leans on Numba's internals.
"""

import gc
import pickle
import sys
from collections.abc import Callable
from functools import cache
from operator import attrgetter
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba import _dynfunc, types
from numba.core import cgutils, codegen
from numba.core.compiler import Flags
from numba.core.environment import Environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.runtime.context import NRTContext
from numba.core.typed_passes import NopythonRewrites
from numba.extending import intrinsic

from beamlock.simd.jit.signature import fits

# Not "nnan" or "ninf": kernels must see damaged samples for what they are.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp", "afn"},
    "error_model": "numpy",
}


class _LinkedOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function's LLVM code, linked with what it calls, but neither optimized nor emitted."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


def become_compiler() -> None:
    """After this, nothing that Numba compiles in this process can be run in it."""
    gc.disable()  # Collections take a tenth of the time, and the process is short-lived.
    generator = cpu_target.target_context.codegen()
    generator._library_class = _LinkedOnly
    generator.set_env = lambda *_: None
    # A callee is compiled anew for each set of its caller's flags, though few of them reach it.
    inherited = attrgetter("fastmath", "error_model", "nrt")
    Flags.__eq__ = lambda own, other: (
        isinstance(other, Flags) and inherited(own) == inherited(other)
    )
    Flags.__hash__ = lambda _: 0
    # These only leave out code that LLVM would throw away.
    type(cpu_target.target_context).create_cfunc_wrapper = lambda *_: None
    NRTContext.get_meminfos = _reference_counts
    # It fuses arithmetic on whole arrays, which no hot loop has.
    NopythonRewrites.run_pass = lambda _, state: False


def _reference_counts(nrt: Any, builder: Any, kind: Any, value: Any) -> list[tuple[Any, Any]]:
    """Those within a value. Numba's own way emits code to reach every number in it."""
    model = nrt._context.data_model_manager[kind]
    found = [(kind, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
    for member, get in model.traverse(builder):
        if _is_counted(member):
            found += _reference_counts(nrt, builder, member, get(value))
    return found


@cache
def _is_counted(kind: Any) -> bool:
    return bool(cpu_target.target_context.data_model_manager[kind].contains_nrt_meminfo())


def is_linked(function: FunctionType) -> bool:
    """Whether other kernels call this one's machine code. If not, each compiles it anew."""
    return function.__annotations__["return"] is None


def linked_call(argument_types: tuple[Any, ...], key: str) -> Any:
    """What stands for a kernel in another: a call of its symbol, which must be loaded first."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (given,), convention = signature.args, context.call_conv
        triples = zip(cgutils.unpack_tuple(builder, values[0]), given, argument_types, strict=True)
        arguments = [
            value if isinstance(wanted, types.Array) else context.cast(builder, value, kind, wanted)
            for value, kind, wanted in triples
        ]
        kind = convention.get_function_type(types.none, argument_types)
        body = cgutils.get_or_insert_function(builder.module, kind, f"{key}.body")
        status, _ = convention.call_function(builder, body, types.none, argument_types, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    def call(_: Any, *given: Any) -> Any:
        if not fits(types.Tuple(given), types.Tuple(argument_types)):
            raise TypeError(f"{key} takes {argument_types}, not {given}")
        return types.none(types.StarArgTuple.from_types(given)), emit

    return intrinsic(call)


def optimized(function: FunctionType, argument_types: tuple[Any, ...], key: str) -> tuple[Any, Any]:
    """The LLVM module, whose only public symbols are named after `key`, and its Python objects."""
    dispatcher = numba.njit(argument_types, nogil=True, **OPTIONS)(function)
    result = dispatcher.overloads[argument_types]
    if result.library.has_dynamic_globals:
        raise TypeError(f"{function.__name__} uses an address, which no other process can")
    module, description = result.library._final_module, result.fndesc
    public = {description.llvm_cpython_wrapper_name: key, description.env_name: f"{key}.objects"}
    if is_linked(function):
        assert result.signature.return_type == types.none
        public[description.mangled_name] = f"{key}.body"
    for symbol in [*module.functions, *module.global_variables]:
        if symbol.name in public:
            symbol.name = public[symbol.name]
        elif not (symbol.is_declaration or symbol.name.startswith("llvm.")):
            symbol.linkage = "internal"
    codegen.JITCodeLibrary._optimize_final_module(result.library)
    return module, list(result.environment.consts)


def compile_kernel(function: FunctionType, argument_types: tuple[Any, ...], key: str) -> bytes:
    module, objects = optimized(function, argument_types, key)
    return pickle.dumps((cpu_target.target_context.codegen()._tm.emit_object(module), objects))


def assembly(function: FunctionType, argument_types: tuple[Any, ...]) -> str:
    module, _ = optimized(function, argument_types, function.__name__)
    return str(cpu_target.target_context.codegen()._tm.emit_assembly(module))


@cache
def _linker() -> Any:
    """Numba's, which knows the symbols that its code calls."""
    rtsys.initialize(cpu_target.target_context)
    return cpu_target.target_context.codegen()


def load_kernel(function: FunctionType, key: str, compiled: bytes) -> Callable[..., Any]:
    """The result checks no argument's type."""
    object_code, objects = pickle.loads(compiled)
    linker = _linker()
    linker._engine._ee.add_object_file(binding.ObjectFileRef.from_data(object_code))
    linker._engine.finalize_object()
    environment = Environment(function.__globals__)
    environment.consts.extend(objects)
    linker.set_env(f"{key}.objects", environment)
    address, home = linker._engine.get_function_address(key), sys.modules[__name__]
    entry: Callable[..., Any] = _dynfunc.make_function(
        home, function.__name__, "", address, environment, ()
    )
    return entry
