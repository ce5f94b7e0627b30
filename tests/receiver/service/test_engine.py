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
from beamlock_tools.simulator import Scene, Simulation, bench_top_config, senders_for


def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("beamlock.")]
    values = [value for module in modules for value in vars(module).values()]
    kernels = [value for value in values if isinstance(value, numba.core.dispatcher.Dispatcher)]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}


names = ["apart@-8", "ten-random@0", "plain", "unknown-geometry", "everything"]
scenes = [row.scenes[0] for rows in select_rows(names).values() for row in rows]
alone, crowd = bench_top_config(1, 2), bench_top_config(8, 32, user={"code": "ldpc"})
first, last = ([Scene(c, senders_for(c, snr_db=s)) for s in (-4, 6, 30)] for c in (alone, crowd))
late = set()
for scene in first + scenes + last:
    Engine(scene.config)
    at_start = loaded()
    if scene is first[0]:
        print({"solve", "_separate"} & {name for name, _ in at_start})
    Receiver(scene.config).decode(Simulation(replace(scene, frames=3)).capture()[0])
    late |= loaded() - at_start
print(len(at_start) > 20, sorted(late))
"""


def test_every_kernel_is_loaded_before_the_first_frame_and_none_for_another_set_up():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout == "set()\nTrue []\n", done.stdout + done.stderr


def test_a_pyfftw_that_needs_its_adapters_at_once_still_loads(tmp_path):
    (tmp_path / "pyfftw").mkdir()
    (tmp_path / "pyfftw" / "__init__.py").write_text("from .interfaces import answer")
    (tmp_path / "pyfftw" / "interfaces.py").write_text("answer = 42")
    script = "from beamlock.antennas.beamspace import pyfftw; print(pyfftw.answer)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout == b"42\n", done.stderr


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
