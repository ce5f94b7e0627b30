"""A worker that has to compile a kernel in mid-stream holds the stream up."""

import subprocess
import sys

import pytest

from beamlock.service import engine

SCRIPT = """
import sys
from dataclasses import replace

import numba

from beamlock import Receiver
from beamlock.service.engine import Engine
from beamlock_tools.accuracy import select_rows
from beamlock_tools.simulator import Simulation


def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("beamlock.")]
    values = [value for module in modules for value in vars(module).values()]
    kernels = [value for value in values if isinstance(value, numba.core.dispatcher.Dispatcher)]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}


tables = select_rows(["apart@-8", "ten-random@0", "plain", "unknown-geometry", "everything"])
scenes = [replace(row.scenes[0], frames=3) for rows in tables.values() for row in rows]
Engine(scenes[int(sys.argv[1])].config)
at_start = loaded()
for scene in scenes:
    Receiver(scene.config).decode(Simulation(scene).capture()[0])
print(len(at_start) > 20, sorted(loaded() - at_start))
"""


@pytest.mark.parametrize("first_scene", ["0", "-1"], ids=["one code", "both codes"])
def test_every_kernel_is_loaded_before_the_first_frame(first_scene):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, first_scene], capture_output=True, text=True
    )
    assert done.stdout == "True []\n", done.stderr


def test_what_start_up_leaves_out_still_loads_for_the_users_own_code():
    script = """
import sys
import beamlock
from beamlock.service.engine import Engine

tables = {"waveform": {"sample_rate_hz": 1e6}, "array": {"antennas": 8}, "users": [{"id": 0}]}
Engine(beamlock.parse_config(tables))
print("pyfftw.interfaces" in sys.modules, "scipy.linalg" in sys.modules)

import pyfftw
import scipy.linalg.cython_blas

print(pyfftw.interfaces.numpy_fft.fft([1.0, 1.0]).real)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "False False\n[2. 0.]\n", done.stderr


@pytest.mark.parametrize("error", [ModuleNotFoundError, AttributeError])
def test_another_numba_only_starts_more_slowly(monkeypatch, error):
    def changed(name):
        raise error(name)

    monkeypatch.delitem(sys.modules, "scipy.linalg.cython_blas", raising=False)
    monkeypatch.setattr(engine, "import_module", changed)
    engine._spare_numba_its_blas()
    assert "scipy.linalg.cython_blas" not in sys.modules
