"""The decorators that compile kernels."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from beamlock.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba notices a change to a kernel's own file, but not to what it calls. So kernels call only
# their own file and this package, and the cache is named after this package's text.
_STAMP = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))

# Not "nnan" or "ninf": kernels must see damaged samples for what they are.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp", "afn"}


def kernel(function: Function) -> Function:
    """Compile on first use and keep the result in the user's cache. Division by zero gives inf."""
    others = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / f"kernels-{_STAMP:08x}")
    try:
        jit = numba.njit(
            cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True
        )
        return cast(Function, jit(function))
    finally:
        numba.config.CACHE_DIR = others


def subkernel(function: Function) -> Function:
    """A part of the kernels of its file. With no entry from Python, it compiles sooner."""
    return cast(Function, register_jitable(fastmath=_FAST_MATH, error_model="numpy")(function))
