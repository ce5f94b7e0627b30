"""The kernel cache, tried with a few small kernels in processes of their own."""

import os
import shutil
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pytest

from beamlock import cache
from beamlock.simd.columns import product
from beamlock.simd.jit.fingerprint import fingerprint
from beamlock.simd.jit.signature import declared_types

CALLEE = """
import numpy as np
from beamlock.dtypes import Floats1
from beamlock.simd.jit import kernel, subkernel

STEP = 1
TABLE = np.array([0.0, 10.0])

@subkernel
def bump(value):
    return value + STEP + TABLE[1]

@kernel
def bump_all(values: Floats1) -> None:
    for at in range(values.size):
        values[at] = bump(values[at])
"""
CALLER = """
import logging
import numpy as np
from beamlock.dtypes import Floats1
from beamlock.simd.jit import kernel
from callee import bump_all

@kernel
def twice(values: Floats1) -> float:
    bump_all(values)
    bump_all(values)
    return values[0]

logging.basicConfig(level="INFO")
print(twice(np.zeros(1, np.float32)))
"""


class Project:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"

    def start(self, **environment):
        settings = os.environ | {"BEAMLOCK_CACHE_DIR": str(self.cache)} | environment
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, self.folder / "caller.py"], env=settings, **pipes)

    def run(self, **environment):
        """The result, and how many kernels were compiled."""
        return outcome(self.start(**environment))

    def entry(self, name):
        (path,) = self.cache.glob(f"v1/{name}-*")
        return path


def outcome(process):
    out, log = process.communicate()
    assert process.returncode == 0, log
    if "this happens once" not in log:
        return float(out), 0
    return float(out), int(log.split("beamlock.simd.jit.kernels:compiling ")[1].split()[0])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Filled by three processes at once."""
    project = Project(tmp_path_factory.mktemp("original"))
    (project.folder / "callee.py").write_text(CALLEE)
    (project.folder / "caller.py").write_text(CALLER)
    project.outcomes = list(map(outcome, [project.start() for _ in range(3)]))
    return project


@pytest.fixture
def copy(original, tmp_path):
    """At another path, and with other times."""
    shutil.copytree(original.folder, tmp_path / "copy", copy_function=shutil.copyfile)
    return Project(tmp_path / "copy")


def test_processes_that_start_together_compile_once(original):
    assert sorted(original.outcomes) == [(22, 0), (22, 0), (22, 2)]


def test_a_copy_compiles_nothing_even_after_a_new_comment(copy):
    (copy.folder / "callee.py").write_text(f"# a comment\n{CALLEE}")
    assert copy.run() == (22, 0)


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [("STEP = 1", "STEP = 2", 24), ("10.0", "20.0", 42), ("value + STEP", "value - STEP", 18)],
)
def test_a_change_in_another_file_never_runs_stale_code(copy, old, new, result):
    (copy.folder / "callee.py").write_text(CALLEE.replace(old, new))
    assert copy.run(PYTHONDONTWRITEBYTECODE="1", PYTHONPYCACHEPREFIX="") == (result, 2)


def test_another_processor_has_entries_of_its_own(copy):
    assert copy.run(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == (22, 2)
    assert copy.run() == (22, 0)


def test_a_damaged_entry_is_made_again(copy):
    entry = copy.entry("bump_all")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert copy.run() == (22, 1)
    assert copy.run() == (22, 0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BEAMLOCK_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    return tmp_path / "v1"


def test_empty_cut_flipped_and_foreign_entries_are_misses(folder):
    cache.write_entry("ours", b"code")
    cache.write_entry("theirs", b"code")
    good = (folder / "ours").read_bytes()
    assert cache.read_entry("ours") == b"code"
    for bad in (b"", good[:-1], good[:-1] + b"x", (folder / "theirs").read_bytes()):
        (folder / "ours").write_bytes(bad)
        assert cache.read_entry("ours") is None


def test_an_entry_that_cannot_be_written_is_a_warning_and_leaves_no_draft(folder, caplog):
    (folder / "blocked").mkdir(parents=True)
    cache.write_entry("blocked", b"code")
    assert "cannot write to the cache folder" in caplog.text
    assert [path.name for path in folder.iterdir()] == ["blocked"]


def test_pruning_keeps_what_is_in_use_and_what_is_not_ours(folder, monkeypatch):
    keys = used, _, older, newer = [f"kernel-{n:032x}" for n in range(4)]
    for key in keys:
        cache.write_entry(key, bytes(1000))
    ages = {folder / key: days for key, days in zip(keys, (40, 40, 3, 2), strict=True)}
    for other in ("kernels-0123abcd", "notes", "v1/mine"):
        (folder.parent / other).mkdir()
        ages[folder.parent / other] = 40
    for path, days in ages.items():
        os.utime(path, (time.time() - days * 86_400,) * 2)
    cache.read_entry(used)
    cache.prune()
    left = {path.name for path in folder.parent.rglob("*")}
    assert left == {"v1", "notes", "mine", used, older, newer}
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    cache.prune()
    assert {path.name for path in folder.iterdir()} == {"mine", used, newer}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("step: float; top: float", "top: float; step: float"),
        ("(1, 2), (3,)", "(1,), (2, 3)"),
        ("less(a, b):\n    return a - b", "less(b, a):\n    return b - a"),
    ],
)
def test_a_change_that_leaves_the_bytecode_alone_still_changes_the_key(old, new):
    source = """
class Pair(NamedTuple):
    step: float; top: float
A, B = (1, 2), (3,)
def less(a, b):
    return a - b
def f(pair: Pair) -> float:
    return less(a=pair.step, b=len(A) - len(B))
"""

    def key(text):
        names = {"NamedTuple": NamedTuple, "__name__": "ours"}
        exec(text, names)
        return fingerprint(names["f"], tuple(declared_types(names["f"]).values()))

    assert key(source) == key(source) != key(source.replace(old, new))


@pytest.mark.parametrize(
    "wrong",
    [
        np.ones((2, 2), np.complex128),
        np.ones(4, np.complex64),
        np.ones((2, 4), np.complex64)[:, ::2],
    ],
)
def test_a_kernel_refuses_an_array_that_it_would_misread(wrong):
    with pytest.raises(TypeError, match="product takes right as"):
        product(np.ones((2, 2), np.complex64), wrong)
