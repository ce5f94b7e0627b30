"""A worker that has to compile a kernel in mid-stream holds the stream up."""

import subprocess
import sys

SCRIPT = """
import cProfile
from dataclasses import replace

from beamlock import Receiver
from beamlock.service.engine import Engine
from beamlock.simd.jit import kernels
from beamlock_tools.accuracy import select_rows
from beamlock_tools.simulator import Scene, Simulation, bench_top_config, senders_for
from beamlock_tools.simulator.wifi import wifi_config


names = ["apart@-8", "ten-random@0", "plain", "unknown-geometry", "everything", "untimed-apart"]
scenes = [row.scenes[0] for rows in select_rows(names).values() for row in rows]
configs = [
    bench_top_config(1, 2),
    bench_top_config(8, 32, user={"code": "ldpc"}, waveform={"cyclic_prefix": 40}),
    bench_top_config(2, 8, array={"geometry": "ura", "columns": 4}, publish={"paths": True}),
    bench_top_config(2, 8, array={"reference_user": 0, "reference_doa_deg": 30}),
    wifi_config(2, 4),
]
scenes += [Scene(c, senders_for(c, snr_db=snr_db)) for c in configs for snr_db in (-4, 6, 30)]
late, least = set(), None
for scene in scenes:
    samples = Simulation(replace(scene, frames=3)).capture()[0]
    # As in a new process, but for what the earlier set-ups have imported.
    for kernel in kernels.KERNELS:
        kernel.is_required &= not kernel.is_optional
    Engine(scene.config)
    at_start = {need.key for k in kernels.KERNELS if k.is_required for need in k.needs}
    with cProfile.Profile() as profile:
        Receiver(scene.config).decode(samples)
    codes = {entry.code for entry in profile.getstats()}
    called = [k for k in kernels.KERNELS if k.py_func.__code__ in codes]
    late |= {k.__name__ for k in called if k.key not in at_start}
    least = least or {key.partition("-")[0] for key in at_start}
    assert len(called) > 5
print(sorted(late), {"separate", "refine_paths", "block_sums"} & least)
"""


def test_every_kernel_is_loaded_before_the_first_frame_and_none_for_another_set_up():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout == "[] set()\n", done.stdout + done.stderr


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
