import logging

import pytest

from beamlock_tools.cli.logs import _LogHandler
from support.service import beamlock


@pytest.fixture
def log():
    log = logging.Logger("test")
    log.addHandler(_LogHandler())
    return log


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\x85", "\u2028", "\x1b[1E", "\n\n"])
def test_quoted_text_cannot_start_a_line(log, capsys, end):
    text = f"x{end}error: forged"
    log.warning("cannot read %s", text)
    log.warning(f"cannot read {text}")
    log.warning("%s\nSee the manual.", ValueError(text))
    lines = capsys.readouterr().err.splitlines()
    assert all(line.isprintable() and line.startswith(("warning: ", "See ")) for line in lines)
    assert sum("error: forged" in line for line in lines) == 3


def test_a_cause_and_its_remedy_stay_readable(log, capsys):
    log.error("%s\nSee the manual.", "no such flag")
    log.error("%s", RuntimeError("it is missing. On Debian:\n  install it"))
    assert capsys.readouterr().err.splitlines() == [
        "error: no such flag",
        "See the manual.",
        "error: it is missing. On Debian: install it",
    ]


def test_a_traceback_is_set_apart(log, capsys):
    log.error("it failed", exc_info=ValueError("x\nerror: forged"))
    assert capsys.readouterr().err == "error: it failed\n  | ValueError: x\n  | error: forged\n"


def test_a_full_disk_names_the_file(tmp_path):
    (tmp_path / "x.sigmf-data").symlink_to("/dev/full")
    done = beamlock("simulate", "x", "--frames", 1, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (1, "error: x.sigmf-data: No space left on device\n")
