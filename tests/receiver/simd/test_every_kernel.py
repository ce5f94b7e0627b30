"""Every tuned kernel has a plain NumPy twin."""

import pkgutil
import runpy
from importlib import import_module
from pathlib import Path

import pytest

import beamlock
from beamlock.simd.jit.kernels import KERNELS
from beamlock.simd.maths import lower_median
from support.twins import TWINNED, twin_of


def test_every_kernel_is_named_by_a_twin():
    for module in pkgutil.walk_packages(beamlock.__path__, "beamlock."):
        import_module(module.name)
    for path in Path(__file__).parents[1].rglob("test_*.py"):
        if "\n@twin_of(" in path.read_text():
            runpy.run_path(str(path))
    names = {kernel: f"{kernel.py_func.__module__}.{kernel.__name__}" for kernel in KERNELS}
    ours = {kernel: name for kernel, name in names.items() if name.startswith("beamlock.")}
    assert len(ours) > 50
    missing = sorted(name for kernel, name in ours.items() if kernel not in TWINNED)
    assert not missing, "these kernels lack a test with @twin_of:\n" + "\n".join(missing)


def test_a_twin_that_does_not_call_its_kernel_fails(monkeypatch):
    monkeypatch.setattr("support.twins.TWINNED", set())
    with pytest.raises(AssertionError, match=r"never called .*lower_median"):
        twin_of(lower_median)(lambda: None)()
