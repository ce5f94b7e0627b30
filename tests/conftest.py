from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("beamlock", derandomize=True, deadline=None, max_examples=50)
settings.load_profile("beamlock")


@pytest.fixture(scope="session")
def shared():
    """The folder of vectors, captures and public channels that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("../shared is absent")
    return folder
