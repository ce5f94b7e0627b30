"""`beamlock doctor`"""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from beamlock_drivers.settings import SigmfSettings
from beamlock_tools.cli.recording_flags import as_source, reads_recording
from beamlock_tools.terminal import escape

# A set-up may have any name, but it has this key near its start. UTF-16 adds zero bytes.
_SET_UP_KEY = re.compile(rb"sample_rate_hz\s*=")
_HEAD_BYTES = 1 << 16


def _in_any_order(command: Callable[..., None]) -> Callable[..., None]:
    """Allows `CONFIG CAPTURE`, `CAPTURE CONFIG`, `CAPTURE --config CONFIG`, and either alone."""

    @functools.wraps(command)
    def sorted_out(*, config: Path | None, capture: list[str] | None, **flags: Any) -> None:
        paths = [Path(path) for path in (config, *(capture or ())) if path is not None]
        config = flags["config_flag"] or next(filter(_is_set_up, paths), None)
        command(config=config, capture=[str(one) for one in paths if one is not config], **flags)

    return sorted_out


def _is_set_up(path: Path) -> bool:
    if path.suffix.lower() == ".toml":
        return True
    if not path.is_file():
        return path.exists() and not path.is_dir()  # a pipe, which holds no recording
    with path.open("rb") as file:
        return _SET_UP_KEY.search(file.read(_HEAD_BYTES).replace(b"\0", b"")) is not None


@_in_any_order
@reads_recording
def command(
    config: Annotated[
        Path | None, typer.Argument(help="The TOML set-up to check. With no file: list the radios.")
    ] = None,
    capture: SigmfSettings | None = None,
    config_flag: Annotated[
        Path | None, typer.Option("--config", help="The set-up, as `decode` takes it.")
    ] = None,
    find: Annotated[
        str | None, typer.Option(help='List only the radios that match, such as "driver=uhd".')
    ] = None,
    seconds: Annotated[float, typer.Option(min=0, help="How much of the signal to look at.")] = 1.0,
    timeout: Annotated[float, typer.Option(min=0, help="Seconds to wait for a sample.")] = 20.0,
    max_id: Annotated[
        int, typer.Option(min=0, max=65_535, help="Look for unlisted senders up to this id.")
    ] = 255,
) -> None:
    """Check a set-up on its source or a recording, and find what would decode. Or list the radios.

    Exits with 1 if it finds a problem.
    """
    if find is not None or (config is None and capture is None):
        _list_radios(find or "")
    if config is None and capture is None:
        return

    from beamlock import ConfigError, load_config
    from beamlock_tools.doctor.examine import default_config, examine

    if config is not None:
        setup = load_config(config)
    elif capture is not None:
        setup = default_config(capture)
        print(f"{'note':8} {'set-up':14} none was given, so every key starts from its default")
    source = setup.source if capture is None else as_source(capture, setup)
    if source is None:
        raise ConfigError(f"{config} has no [source] table: add one, or name a recording after it")
    problems = 0
    for finding in examine(setup, source, seconds=seconds, patience_s=timeout, max_id=max_id):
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
