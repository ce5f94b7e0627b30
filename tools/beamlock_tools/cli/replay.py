"""`beamlock replay`"""

import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from beamlock_drivers.settings import SigmfSettings
from beamlock_tools.cli.recording_flags import open_capture, reads_recording
from beamlock_tools.terminal import progress

_log = logging.getLogger(__name__)


@reads_recording
def command(
    capture: SigmfSettings,
    endpoint: Annotated[str, typer.Option(help="Where to bind.")] = "tcp://127.0.0.1:5555",
    socket: Annotated[
        Literal["push", "pub"],
        typer.Option(help="push waits for the receiver; pub drops what it does not take."),
    ] = "push",
    speed: Annotated[
        float, typer.Option(min=0, help="A multiple of real time; 0 sends flat out.")
    ] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Repeat until interrupted.")] = False,
    config: Annotated[
        Path | None,
        typer.Option(help="A set-up to check against; it describes a file without metadata."),
    ] = None,
    secret_key: Annotated[
        Path | None, typer.Option(help="This sender's secret key file, for CurveZMQ.")
    ] = None,
    allow: Annotated[
        list[Path] | None, typer.Option(help="A receiver's public key file, or a folder of them.")
    ] = None,
) -> None:
    """Send a recording over ZeroMQ, once a receiver has connected."""
    from beamlock import load_config
    from beamlock_drivers.sigmf.source import SigmfSource
    from beamlock_drivers.source import InputError
    from beamlock_drivers.zeromq.sender import ZmqSender
    from beamlock_tools.lab.replay import replay
    from beamlock_tools.lab.signals import terminate_as_interrupt

    source = open_capture(capture, load_config(config)) if config else SigmfSource(capture)
    if capture.format and not config and source.channels == 1:
        raise InputError("--format needs --config, for the number of antennas and the rate")
    if speed and not source.sample_rate_hz:
        raise InputError(f"{source.name} states no sample rate: give --config, or --speed 0")
    # Small integers lose nothing as ci16, at half the bytes.
    datatype = (
        "ci16_le" if source.datatype.startswith(("ci8", "cu8", "ci16", "cu16")) else "cf32_le"
    )
    sender = ZmqSender(
        endpoint,
        channels=source.channels,
        socket=socket,
        datatype=datatype,
        secret_key=secret_key,
        allowed_clients=allow or (),
    )
    with closing(source), sender, terminate_as_interrupt():
        _log.info("waiting for a receiver on %s", sender.endpoint)
        sender.wait_for_receiver()
        rate_hz = speed * (source.sample_rate_hz or 0)
        with progress("replaying", None if loop else source.total_samples) as advance:
            for count in replay(source, sender, rate_hz=rate_hz, loop=loop):
                advance(count)
        sender.end()
