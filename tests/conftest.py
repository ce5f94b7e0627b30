import os
from pathlib import Path, PosixPath

import pytest
from hypothesis import settings

settings.register_profile("beamlock", derandomize=True, deadline=None, max_examples=50)
settings.load_profile("beamlock")


SHARED = Path(os.environ.get("BEAMLOCK_SHARED") or Path(__file__).resolve().parents[2] / "shared")


class SharedPath(PosixPath):
    """Skips the test that asks for a data set which the folder lacks."""

    def __truediv__(self, name):
        path = super().__truediv__(name)
        parts = path.relative_to(SHARED.absolute()).parts
        data_set = Path(*parts[: 2 if parts[0] == "data" else 1])
        if not (SHARED / data_set).exists():
            pytest.skip(f"{data_set} is absent: see docs/data.md")
        return path


@pytest.fixture(scope="session")
def shared():
    """The folder of vectors, captures and public data."""
    if not SHARED.is_dir():
        pytest.skip("../shared is absent: see docs/data.md")
    return SharedPath(SHARED.absolute())
