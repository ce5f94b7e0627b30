"""The argument and the flags of every command that reads a recording."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from msgspec.structs import replace

from beamlock_drivers.settings import SigmfSettings

if TYPE_CHECKING:
    from beamlock import Config
    from beamlock_drivers.sigmf.source import SigmfSource

_option = functools.partial(typer.Option, rich_help_panel="Reading the recording")


def _settings(
    capture: Annotated[
        list[str],
        typer.Argument(
            help="A recording: SigMF, NumPy, MATLAB, HDF5, WAV, GNU Radio or bare samples; or a "
            "folder or list of files, one a channel."
        ),
    ],
    sample_format: Annotated[
        str | None, _option("--format", help="The datatype of bare samples: cf32_le, sc16, …")
    ] = None,
    planar: Annotated[
        bool, _option("--planar", help="A bare file holds one channel after another.")
    ] = False,
    variable: Annotated[
        str | None, _option(help="Which array of a NumPy, MATLAB or HDF5 file to read.")
    ] = None,
    antenna_axis: Annotated[
        int | None, _option(min=0, max=1, help="0 if it has a row for each antenna, 1 a column.")
    ] = None,
    verify: Annotated[bool, _option("--verify", help="Check SigMF's SHA-512 first.")] = False,
    ignore_datetime: Annotated[
        bool, _option("--ignore-datetime", help="Take no gap or offset from its times.")
    ] = False,
) -> SigmfSettings:
    paths = tuple(name if "://" in name else str(Path(name).absolute()) for name in capture or ())
    return SigmfSettings(
        paths[0] if len(paths) == 1 else paths,
        sample_format,
        planar=planar,
        variable=variable,
        antenna_axis=antenna_axis,
        verify=verify,
        ignore_datetime=ignore_datetime,
    )


def reads_recording(command: Callable[..., None]) -> Callable[..., None]:
    """On the command line, CAPTURE and its flags take the place of `capture: SigmfSettings`.

    If `capture` defaults to None, CAPTURE may be left out.
    """
    own = dict(inspect.signature(command).parameters)
    shared = dict(inspect.signature(_settings).parameters)
    shared["capture"] = shared["capture"].replace(default=own["capture"].default)

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        settings = _settings(**{name: arguments.pop(name) for name in shared})
        command(capture=settings if settings.paths else None, **arguments)

    parameters = [one.replace(kind=one.KEYWORD_ONLY) for one in (own | shared).values()]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {one.name: one.annotation for one in parameters}
    return with_flags


def as_source(capture: SigmfSettings, setup: "Config") -> SigmfSettings:
    """The recording in place of the set-up's source, whose radios' `swap_iq` holds for it too."""
    return replace(capture, swap_iq=setup.source.swap_iq) if setup.source else capture


def open_capture(settings: SigmfSettings, setup: "Config") -> "SigmfSource":
    from beamlock.antennas.shapes import positions_wavelengths
    from beamlock_drivers.sigmf.source import SigmfSource

    source = SigmfSource(
        settings, channels=setup.array.antennas, sample_rate_hz=setup.waveform.sample_rate_hz
    )
    source.compare_geometry(positions_wavelengths(setup.array))
    return source
