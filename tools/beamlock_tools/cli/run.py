from pathlib import Path
from typing import Annotated

import typer


def command(
    config: Annotated[Path, typer.Argument(help="The TOML configuration, with a source table.")],
) -> None:
    """Run the receiver as a daemon: samples from a source, results to subscribers.

    SIGHUP reloads the users and the array's calibration.
    """
    from beamlock import load_config
    from beamlock.service.daemon import run_daemon

    run_daemon(load_config(config), lambda: load_config(config))
