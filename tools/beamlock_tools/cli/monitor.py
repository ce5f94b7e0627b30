"""`beamlock monitor`"""

import logging
import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def command(
    endpoint: Annotated[
        str, typer.Argument(help="The daemon's publish.endpoint.")
    ] = "tcp://127.0.0.1:5556",
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The page's port on 127.0.0.1; 0 picks one.")
    ] = 8556,
    server_key: Annotated[
        Path | None, typer.Option(help="For CurveZMQ: the daemon's public key file.")
    ] = None,
    secret_key: Annotated[
        Path | None, typer.Option(help="For CurveZMQ: this client's secret key file.")
    ] = None,
) -> None:
    """Serve a live web page of a daemon's users, antennas and load."""
    from beamlock_tools.monitor import monitoring

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        monitoring(endpoint, port, server_key=server_key, secret_key=secret_key) as url,
    ):
        print(url, flush=True)
        logging.getLogger(__name__).info("open that address in a browser; Ctrl-C stops")
        while True:
            signal.pause()
