"""A program written against a release keeps working.

Each folder's surface.json is what `support.surface` found in a release; v1 is 663092c.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from support.surface import surface

TODAY = surface()


@pytest.fixture(params=["v1", "6ead3de"])
def release(request):
    return json.loads((Path(__file__).parent / request.param / "surface.json").read_text())


def test_no_public_name_is_gone(release):
    assert set(release.get("names", release["members"])) <= set(TODAY["names"])


@pytest.mark.parametrize("part", ["members", "flags"])
def test_no_name_field_command_or_flag_is_gone(release, part):
    for name, released in release[part].items():
        assert set(released) <= set(TODAY[part][name]), name


def test_every_key_keeps_its_default_and_no_new_one_is_required(release):
    assert {key: TODAY["keys"].get(key) for key in release["keys"]} == release["keys"]
    assert not [k for k, v in TODAY["keys"].items() if v == "required" != release["keys"].get(k)]


def test_every_call_still_fits(release):
    for name, released in release["signatures"].items():
        today = TODAY["signatures"][name]
        positional = [each for each in released if "POSITIONAL" in each[1]]
        assert today[: len(positional)] == positional, name
        assert all(each in today for each in released), name
        added = [each for each in today if each not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("module", ["beamlock_tools.accuracy", "beamlock_tools.monitor.cost"])
def test_the_manuals_modules_still_run(module):
    assert (
        "usage"
        in subprocess.check_output([sys.executable, "-m", module, "--help"], text=True).lower()
    )
