"""The virtual radio, built for the tests and loaded by the real SoapySDR."""

import os
import subprocess
from pathlib import Path

import pytest

from beamlock_drivers.soapy.library import load_library
from beamlock_drivers.source import InputError

ROOT = Path(__file__).resolve().parents[2]


def _unavailable(reason):
    if os.environ.get("BEAMLOCK_REQUIRE_SOAPY") == "1":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def virtual():
    """Makes device strings: `virtual(capture=path, channels=4)`."""
    try:
        load_library()
    except InputError:
        _unavailable("SoapySDR 0.8 is not installed (Debian: libsoapysdr-dev)")
    command = ["make", "-s", "-C", ROOT / "drivers/virtual_radio"]
    built = subprocess.run(command, capture_output=True, text=True)
    if built.returncode:
        _unavailable(f"the virtual radio needs g++ and libsoapysdr-dev: {built.stderr[-500:]}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(ROOT / "build/virtual_radio"))
        # Leave out the installed modules, some of which search the network.
        patch.setenv("SOAPY_SDR_ROOT", str(ROOT / "build/virtual_radio"))
        yield _device


def _device(**arguments):
    # A minute's buffer, so that a busy machine adds no overflow of its own.
    arguments = {"driver": "virtual", "buffer_ms": 60_000} | arguments
    return ",".join(f"{key}={value}" for key, value in arguments.items())
