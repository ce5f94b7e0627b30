"""A program written against a release keeps working. v1/surface.json is what 663092c offered."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from support.surface import surface

RELEASED = json.loads((Path(__file__).parent / "v1/surface.json").read_text())
TODAY = surface()


@pytest.mark.parametrize("part", ["members", "flags"])
def test_no_name_field_command_or_flag_is_gone(part):
    for name, released in RELEASED[part].items():
        assert set(released) <= set(TODAY[part][name]), name


def test_every_key_keeps_its_default_and_no_new_one_is_required():
    assert {key: TODAY["keys"].get(key) for key in RELEASED["keys"]} == RELEASED["keys"]
    assert not [k for k, v in TODAY["keys"].items() if v == "required" != RELEASED["keys"].get(k)]


def test_every_call_still_fits():
    for name, released in RELEASED["signatures"].items():
        today = TODAY["signatures"][name]
        assert today[: len(released)] == released, name
        assert all(default is not None for _, _, default in today[len(released) :]), name


@pytest.mark.parametrize("module", ["beamlock_tools.accuracy", "beamlock_tools.monitor.cost"])
def test_the_manuals_modules_still_run(module):
    assert (
        "usage"
        in subprocess.check_output([sys.executable, "-m", module, "--help"], text=True).lower()
    )
