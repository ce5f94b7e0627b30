"""`beamlock doctor`"""

from pathlib import Path
from typing import Annotated

import typer

from beamlock_tools.terminal import escape


def command(
    config: Annotated[
        Path | None, typer.Argument(help="The TOML set-up to check. Without it: list the radios.")
    ] = None,
    find: Annotated[
        str | None, typer.Option(help='List only the radios that match, such as "driver=uhd".')
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0, help="How much of the signal to look at.")
    ] = 0.25,
    timeout: Annotated[float, typer.Option(min=0, help="Seconds to wait for a sample.")] = 20.0,
) -> None:
    """List the radios, or check a set-up against its source. Exits with 1 if it finds a problem."""
    if config is None or find is not None:
        _list_radios(find or "")
    if config is None:
        return

    from beamlock import ConfigError, load_config
    from beamlock_tools.lab.doctor import examine

    setup = load_config(config)
    if setup.source is None:
        raise ConfigError(f"{config} has no [source] table: add one to say what to check")
    problems = 0
    for finding in examine(setup, setup.source, seconds=seconds, patience_s=timeout):
        problems += finding.verdict == "problem"
        print(f"{finding.verdict:8} {finding.topic:14} {finding.text}", flush=True)
    if problems:
        raise typer.Exit(1)


def _list_radios(arguments: str) -> None:
    from beamlock_drivers.soapy.library import find_devices

    devices = find_devices(arguments)
    for device in devices:
        # These two name a device for good; the rest may hold commas, or change.
        keys = [key for key in ("driver", "serial") if key in device]
        name = ",".join(f"{key}={device[key]}" for key in keys)
        print(escape(f'"{name}"  {device.get("label", "")}'))
    if not devices:
        print("No radio found. Check its cable, and that its SoapySDR module is installed.")
