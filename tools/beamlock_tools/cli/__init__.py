"""The `beamlock` command. Each subcommand is the function `command` of the module of its name."""

import gc
import logging
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from beamlock_tools.cli.logs import set_up_logging

_PANELS = {
    "Receive": ("demo", "run", "decode", "listen", "monitor"),
    "Make signals": ("simulate", "replay", "transmit"),
    "Set up": ("doctor", "calibrate", "record", "keys", "compile"),
    "Measure": ("accuracy", "bench", "reproduce", "soak"),
}


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"beamlock {version('beamlock')}")
        raise typer.Exit


def _options(
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Log more, and show tracebacks.")
    ] = False,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A real-time multi-user OFDM receiver for antenna arrays."""
    if verbose:
        set_up_logging(verbose=True)


def build_app(only: str | None = None) -> typer.Typer:
    """All commands, or just the one named, which starts sooner."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    panels = {name: panel for panel, names in _PANELS.items() for name in names}
    for name in [only] if only in panels else panels:
        module = import_module(f"{__name__}.{name}")
        app.command(name, rich_help_panel=panels[name])(module.command)
    return app


def _report(error: Exception) -> int:
    """Say what went wrong, and return the exit status."""
    from beamlock import ConfigError
    from beamlock_drivers.source import InputError
    from beamlock_tools.output.stdout import ReaderGone

    if isinstance(error, ReaderGone):
        return 0
    log = logging.getLogger("beamlock")
    log.debug("traceback", exc_info=error)
    # Typer's usage errors, whose class has moved between its versions.
    if format_message := getattr(error, "format_message", None):
        command = getattr(getattr(error, "ctx", None), "command_path", "beamlock")
        log.error("%s\nSee `%s --help`.", format_message(), command)
        return 2
    if isinstance(error, ConfigError | InputError):
        log.error("%s", error)
        return 2
    if isinstance(error, OSError) and error.filename and error.strerror:
        log.error("%s: %s", error.filename, error.strerror)
    elif isinstance(error, OSError | RuntimeError):
        log.error("%s", error)
    else:
        log.error("%s: %s\n`beamlock --verbose ...` shows where.", type(error).__name__, error)
    return 1


def main() -> None:
    # Parallel work is done by processes. BLAS reads these when it is loaded.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    gc.set_threshold(20_000)  # The default spends a tenth of the start-up on collections.
    set_up_logging(verbose=False)
    try:
        arguments = sys.argv[1:] or ["--help"]
        sys.exit(build_app(arguments[0])(arguments, prog_name="beamlock", standalone_mode=False))
    except Exception as error:
        sys.exit(_report(error))
