"""A kernel's key in the cache: a hash of all that its machine code depends on.

That is its bytecode, the value of every name that it uses, the same again for all that it calls,
and the compiler. Comments, paths and times are no part of it.
"""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import llvmlite
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

# Their versions stand for their code.
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
_NUMBA_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
# Operators on lanes are known to Numba by no name that a kernel uses. So the text of this package
# counts for every kernel, as it was when it was loaded.
_OWN_TEXT = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
).hexdigest()


def processor() -> str:
    """The model and the features that code is made for."""
    return repr(cpu_target.target_context.codegen().magic_tuple())


@cache
def _compiler() -> str:
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS]
    return repr((versions, sys.abiflags, settings, processor(), _OWN_TEXT))


def fingerprint(function: FunctionType, argument_types: object) -> str:
    functions = [function, *(_inner(each) for each in reached(function))]
    parts = _compiler(), _of(argument_types), function.__annotations__["return"] is None
    return hashlib.sha256(repr((parts, list(map(_body, functions)))).encode()).hexdigest()[:32]


def _inner(value: Any) -> Any:
    """The function that a kernel or an intrinsic was made of."""
    return getattr(value, "__wrapped__", value)


@cache
def _used(function: FunctionType) -> list[Any]:
    """The value of every name that it takes from outside itself."""
    names = list(
        dict.fromkeys(name for code in _codes(function.__code__) for name in code.co_names)
    )
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    # What it may take from a module of ours, as in `tracking.WEIGHT`.
    ours = [vars(each) for each in used if isinstance(each, ModuleType) and _is_ours(each)]
    used += [module[name] for module in ours for name in names if name in module]
    return used


@cache
def reached(function: FunctionType) -> list[Any]:
    """All of ours that it calls, directly or not, each after what that calls."""
    seen, called = {function}, []

    def visit(values: Iterable[Any]) -> None:
        for value in values:
            inner = _inner(value)
            if isinstance(value, tuple):
                visit(value)
            elif isinstance(inner, FunctionType) and _is_ours(inner) and inner not in seen:
                seen.add(inner)
                visit(_used(inner))
                called.append(value)

    visit(_used(function))
    return called


@cache
def _body(function: FunctionType) -> str:
    """Its bytecode and the values that it uses, with functions only by name."""
    bodies = [
        (code.co_code, code.co_consts, code.co_names, code.co_varnames[: code.co_argcount])
        for code in _codes(function.__code__)
    ]
    text = _of((bodies, _used(function), function.__defaults__))
    return hashlib.sha256(text.encode()).hexdigest()


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _is_ours(value: Any) -> bool:
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return str(home).partition(".")[0] not in _LIBRARIES


def _of(value: Any) -> str:
    if isinstance(value, numba.types.BaseTuple):  # Its text leaves out the names of its fields.
        return _of((getattr(value, "fields", ()), value.types))
    if isinstance(value, tuple | list):
        return f"{_of(type(value))}({', '.join(map(_of, value))})"
    if isinstance(value, set | frozenset | dict):
        return repr(sorted(map(_of, value.items() if isinstance(value, dict) else value)))
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, CodeType):
        return value.co_name
    if isinstance(value, ModuleType):
        return "a module of ours" if _is_ours(value) else value.__name__
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}"
    if isinstance(value, Dispatcher):  # a kernel, whose key is also the symbol that callers name
        return str(cast(Any, value).key)
    if isinstance(_inner(value), FunctionType):
        return f"{_inner(value).__module__}.{_inner(value).__qualname__}"
    # A value that shows its address gives a miss every time, which is slow but never stale.
    return str(value) if type(value).__module__.startswith("llvmlite") else repr(value)
