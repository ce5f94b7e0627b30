"""The pytest plug-in. Pytest loads it in every project, so the receiver is imported only on use."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from beamlock import Config
    from beamlock.messaging.messages import Message

# Several times what a slow machine takes to compile the kernels.
_TIMEOUT_S = 600.0


@pytest.fixture(scope="session")
def beamlock_replay() -> Callable[..., list["Message"]]:
    """`beamlock_replay(recording, config)` runs a daemon on a recording, and returns its messages.

    `config` is a TOML file or a `Config`. The test fails if the daemon does, or if it has not
    finished within `timeout_s`.
    """
    return _replay


def _replay(
    recording: str | os.PathLike[str],
    config: "str | os.PathLike[str] | Config",
    *,
    timeout_s: float = _TIMEOUT_S,
) -> list["Message"]:
    __tracebackhide__ = True
    from beamlock import Config, ConfigError, load_config
    from beamlock_tools.recorded_run import run_on_recording

    try:
        setup = config if isinstance(config, Config) else load_config(Path(config))
        return run_on_recording(Path(recording), setup, timeout_s)
    except (ConfigError, RuntimeError) as error:
        reason = "\n".join([str(error), *getattr(error, "__notes__", ())])
    pytest.fail(reason)  # Out here, so that the report shows no chain of our tracebacks.
