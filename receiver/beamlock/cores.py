"""How many cores this process may use, inside a container too."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def core_count() -> int:
    """The cores that this process may run on, or its CPU quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Rounded up: one worker would leave a third of a quota of 1.5 unused.
    return math.ceil(min(cores or 1, cpu_quota()))


def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """The tightest quota, in cores, of a process's control groups; infinite if there is none."""
    return min(map(_group_quota, _group_folders(process)), default=math.inf)


def _group_folders(process: Path) -> Iterator[Path]:
    """The folders of the process's control groups, and of those ancestors that it can see."""
    try:
        memberships = os.fsdecode((process / "cgroup").read_bytes())
        mounts = os.fsdecode((process / "mountinfo").read_bytes())
    except OSError:  # Not Linux, or no /proc.
        return
    groups = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", memberships, re.MULTILINE):
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "cpu" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    # See proc_pid_mountinfo(5). A container often mounts only its own part of the tree.
    mount = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) "
    for root, mount_point, kind in re.findall(mount, mounts, re.MULTILINE):
        if kind in groups and groups[kind].is_relative_to(_unescape(root)):
            group = groups[kind].relative_to(_unescape(root))
            if ".." not in group.parts:  # Else it lies outside what is mounted.
                yield from (Path(_unescape(mount_point), at) for at in (group, *group.parents))


def _unescape(path: str) -> str:
    """The mount table writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _group_quota(folder: Path) -> float:
    """One group's own quota in cores. Version 2 says "max" for none, and version 1 says -1."""
    for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
        try:
            words = [word for name in names for word in (folder / name).read_text().split()]
            quota_us, period_us = map(int, words)
        except (OSError, ValueError):
            continue
        if quota_us > 0 and period_us > 0:
            return quota_us / period_us
    return math.inf
