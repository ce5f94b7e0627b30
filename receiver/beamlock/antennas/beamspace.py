"""The FFT across the antennas, planned once by pyFFTW."""

import hashlib
import sys
from functools import cache
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from types import ModuleType
from typing import Any

import numpy as np

from beamlock.cache import read_entry, write_entry
from beamlock.dtypes import Samples
from beamlock.simd.jit.fingerprint import processor

_EXTENSIONS = tuple(EXTENSION_SUFFIXES)


def _import_pyfftw() -> Any:
    """Its adapters load SciPy and Dask, half of our start-up. So they wait until someone asks."""
    if "pyfftw" in sys.modules:
        return import_module("pyfftw")
    adapters = "pyfftw.interfaces"
    sys.modules[adapters] = ModuleType(adapters)
    try:
        module = import_module("pyfftw")
    except Exception:  # Another pyFFTW may use its adapters while it loads.
        module = None
    del sys.modules[adapters]
    if module is None:
        for name in [name for name in sys.modules if name.startswith("pyfftw.")]:
            # The extension can load only once, and a second import of the package will use it.
            if not str(getattr(sys.modules[name], "__file__", "")).endswith(_EXTENSIONS):
                del sys.modules[name]
        return import_module("pyfftw")

    def load_late(name: str) -> ModuleType:
        if name != "interfaces":
            raise AttributeError(f"module 'pyfftw' has no attribute {name!r}")
        return import_module(adapters)

    vars(module).pop("interfaces", None)
    vars(module)["__getattr__"] = load_late
    return module


pyfftw = _import_pyfftw()


@cache
def _wisdom_key() -> str:
    """Plans are timed, so they hold only for the processor that they were made on."""
    digest = hashlib.sha256(f"{pyfftw.__version__} {processor()}".encode())
    return f"fftw-{digest.hexdigest()[:32]}"


def _plan(source: Samples, target: Samples, direction: str) -> Any:
    # Read each time, so that what other processes have planned since is kept.
    if stored := read_entry(_wisdom_key()):
        pyfftw.import_wisdom((b"", stored, b""))
    known = pyfftw.export_wisdom()[1]
    plan = pyfftw.FFTW(source, target, direction=direction, planning_timelimit=0.2)
    if len(learnt := pyfftw.export_wisdom()[1]) > len(known):
        write_entry(_wisdom_key(), learnt)
    return plan


class SpatialFft:
    """Σₘ y[m]·exp(∓j·2π·i·m/size) for each row y, unscaled and padded with zeros to `size`.

    Forward bin i looks at spacing·cos θ = −i/size, modulo 1.
    """

    def __init__(self, rows: int, antennas: int, size: int, *, inverse: bool = False) -> None:
        self._padded: Samples = pyfftw.empty_aligned((rows, size), "complex64", n=64)
        self._beams: Samples = pyfftw.empty_aligned((rows, size), "complex64", n=64)
        self._plan = _plan(
            self._padded, self._beams, "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
        )
        self._padded[:] = 0
        self._antennas = self._padded[:, :antennas]

    def __call__(self, samples: Samples, scale: float = 1.0) -> Samples:
        """[row, antenna] to [row, bin], times `scale`. The next call overwrites the result."""
        np.multiply(samples, scale, out=self._antennas)
        self._plan.execute()
        return self._beams
