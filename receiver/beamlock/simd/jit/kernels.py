"""The decorators, and the loading of kernels from the cache or from the compiler."""

import logging
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.extending import register_jitable

from beamlock import cache
from beamlock.simd.jit.compilers import compile_all
from beamlock.simd.jit.fingerprint import fingerprint, reached
from beamlock.simd.jit.machine_code import OPTIONS, is_linked, linked_call, load_kernel
from beamlock.simd.jit.signature import declared_types, fits

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])
Progress = Callable[[float], None]
"""Hears of each share of the work as it is done."""

KERNELS: "list[Kernel]" = []
"""Those of all modules that have been imported."""
_loaded: dict[str, Callable[..., Any]] = {}


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Numba's quick check of the arguments' types, in front of code that comes from our cache."""

    def __init__(self, function: Callable[..., Any], *, is_optional: bool) -> None:
        super().__init__(subkernel(function))
        self.is_optional, self.is_required = is_optional, not is_optional
        self.argument_types = tuple(declared_types(function).values())
        KERNELS.append(self)

    @cached_property
    def key(self) -> str:
        return f"{self.__name__.strip('_')}-{fingerprint(self.py_func, self.argument_types)}"

    @cached_property
    def needs(self) -> "list[Kernel]":
        """The kernels whose machine code it calls, in the order to load them, and then itself."""
        called = [each for each in reached(self.py_func) if isinstance(each, Kernel)]
        return [*(each for each in called if is_linked(each.py_func)), self]

    @cached_property
    def _numba_type_(self) -> Any:
        """What it is to a kernel that calls it."""
        callee = self.py_func
        if is_linked(callee):
            callee = linked_call(self.argument_types, self.key)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(callee)

    def _compile_for_args(self, *arguments: Any) -> Callable[..., Any]:
        """Numba asks this of each new set of types, and then calls what it returns."""
        given = list(map(self.typeof_pyval, arguments))
        for (name, wanted), kind in zip(declared_types(self.py_func).items(), given, strict=True):
            if not fits(kind, wanted):
                raise TypeError(f"{self.__name__} takes {name} as {wanted}, not as {kind}")
        with global_compiler_lock:
            kernels = _unloaded([self])
            if len(codes := _cached(kernels)) == len(kernels):
                _load(kernels, codes)
            else:  # The others will soon be called too, and compile sooner all together.
                self.is_required = True
                load_kernels()
            self._insert([kind._code for kind in given], _loaded[self.key], False)
        return _loaded[self.key]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Division by zero gives inf.

    Its arrays are C-contiguous, and their annotations give their ranks. It may call any other
    kernel or subkernel. Importing its module is enough for `load_kernels` to load it.
    """
    return cast(Function, Kernel(function, is_optional=False))


def optional_kernel(function: Function) -> Function:
    """A kernel that only some set-ups need: those that `require` it, or a kernel that calls it."""
    return cast(Function, Kernel(function, is_optional=True))


def require(*kernels: Callable[..., Any]) -> None:
    for each in kernels:
        cast(Kernel, each).is_required = True


def require_all() -> None:
    """Every kernel of the receiver, whatever the set-up."""
    package = Path(cache.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if re.search(rb"^@(optional_)?kernel$", path.read_bytes(), re.MULTILINE):
            import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
    require(*KERNELS)


def subkernel(function: Function) -> Function:
    """A function that only kernels call. It is compiled with them, for the types that they give."""
    return cast(Function, register_jitable(**OPTIONS)(function))


def load_kernels(progress: Progress = lambda _: None) -> int:
    """Load every kernel that is required, and compile on all cores what the cache lacks.

    Returns how many that were.
    """
    with global_compiler_lock:
        kernels = _unloaded(each for each in KERNELS if each.is_required)
        codes, missing = _cached(kernels), []
        if len(codes) < len(kernels):
            with cache.turn_to_fill():
                codes = _cached(kernels)
                missing = [each for key, each in kernels.items() if key not in codes]
                codes |= _compiled(missing, progress)
        _load(kernels, codes)
    return len(missing)


def _unloaded(kernels: Iterable[Kernel]) -> dict[str, Kernel]:
    """By their keys, each after those that it needs."""
    return {need.key: need for each in kernels for need in each.needs if need.key not in _loaded}


def _cached(keys: Iterable[str]) -> dict[str, bytes]:
    return {key: code for key in keys if (code := cache.read_entry(key))}


def _compiled(kernels: list[Kernel], progress: Progress) -> dict[str, bytes]:
    if not kernels:
        return {}
    log.info(
        "compiling %d kernels; this happens once, and they are kept in %s",
        len(kernels),
        cache.cache_folder(),
    )
    codes = {}
    for index, code in compile_all([(k.py_func, k.argument_types, k.key) for k in kernels]):
        codes[kernels[index].key] = code
        cache.write_entry(kernels[index].key, code)
        progress(1 / len(kernels))
    cache.prune()
    return codes


def _load(kernels: dict[str, Kernel], codes: dict[str, bytes]) -> None:
    for key, each in kernels.items():
        _loaded[key] = load_kernel(each.py_func, key, codes[key])
