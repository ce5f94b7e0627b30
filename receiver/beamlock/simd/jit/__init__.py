"""Kernels: functions that Numba compiles once, in other processes, and that are then only loaded.

A kernel's annotations give the one set of types that it is compiled for. So all of a set-up's
kernels are known before any has run, and they compile side by side.
"""

from beamlock.simd.jit.kernels import (
    kernel,
    load_kernels,
    optional_kernel,
    require,
    require_all,
    subkernel,
)

__all__ = ["kernel", "load_kernels", "optional_kernel", "require", "require_all", "subkernel"]
