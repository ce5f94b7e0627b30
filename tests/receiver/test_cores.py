"""Core counts, on made-up trees of control groups."""

import math
import os
import subprocess
import sys

import pytest

from beamlock import cores, parse_config
from beamlock.service.sizing import worker_count

V2 = "cgroup2 cgroup2 rw,nsdelegate"
V1 = "cgroup cgroup rw,cpu,cpuacct"


def quota_of(tmp_path, memberships, kind, files, root="/"):
    tree = tmp_path / "control groups"
    for name, text in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(f"{text}\n")
    mount_point = str(tree).replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(f"{memberships}\n")
    (tmp_path / "mountinfo").write_text(
        "22 1 8:1 / / rw,relatime - ext4 /dev/sda1 rw\n"
        f"30 22 0:26 {root} {mount_point} rw,nosuid shared:4 - {kind}\n"
    )
    return cores.cpu_quota(tmp_path)


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("/", {"cpu.max": "150000 100000"}, 1.5),
        ("/", {"cpu.max": "max 100000"}, math.inf),
        ("/a/b", {"a/b/cpu.max": "25000 50000", "a/cpu.max": "300000 100000"}, 0.5),
        ("/a/b", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "300000 100000"}, 3),
        ("/a/b:c", {"a/b:c/cpu.max": "max 100000", "cpu.max": "200000 100000"}, 2),
        ("/a", {"other/cpu.max": "100000 100000", "a/child/cpu.max": "100000 100000"}, math.inf),
        ("/../outside", {"cpu.max": "100000 100000"}, math.inf),
        *[("/", {"cpu.max": text}, math.inf) for text in ("", "100000", "1 0", "a b c")],
    ],
)
def test_version_2(tmp_path, group, files, expected):
    assert quota_of(tmp_path, f"0::{group}", V2, files) == expected


@pytest.mark.parametrize(("quota_us", "expected"), [(250000, 2.5), (-1, math.inf)])
@pytest.mark.parametrize(
    ("root", "folder"), [("/", "docker/x/"), ("/", "docker/"), ("/docker/x", "")]
)
def test_version_1(tmp_path, root, folder, quota_us, expected):
    memberships = "4:cpu,cpuacct:/docker/x\n3:cpuset:/elsewhere\n0::/"
    files = {f"{folder}cpu.cfs_quota_us": quota_us, f"{folder}cpu.cfs_period_us": 100000}
    assert quota_of(tmp_path, memberships, V1, files, root) == expected


def test_a_system_without_control_groups_has_no_quota(tmp_path):
    assert cores.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(
    ("quota", "count", "workers"),
    [(0.1, 1, 1), (1.5, 2, 2), (6, 6, 5), (20, 8, 7), (math.inf, 8, 7)],
)
def test_workers_follow_the_lesser_of_quota_and_affinity(monkeypatch, quota, count, workers):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    tables = {"waveform": {"sample_rate_hz": 1e6}, "array": {"antennas": 4}, "users": [{"id": 0}]}
    assert cores.core_count() == count
    assert worker_count(parse_config(tables)) == workers


def test_counting_cores_loads_no_numpy():
    program = "import sys, beamlock.cores as c; c.core_count(); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
