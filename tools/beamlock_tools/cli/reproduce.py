from pathlib import Path
from typing import Annotated

import typer

from beamlock.config.limits import MAX_WORKERS

_FRAMES = 120
_QUICK_FRAMES = 20
_TABLE = "table"


def command(
    figures: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FIGURE",
            help="3, 4, 6 to 11, overview (joint beside the paper's methods) or table (joint "
            "against perfect knowledge). By default, all.",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help=f"Only {_QUICK_FRAMES} frames a point.")
    ] = False,
    frames: Annotated[
        int | None,
        typer.Option(
            min=2,
            max=1_000_000,
            help=f"Frames a point, by default {_FRAMES}; halved for ten users and for long frames.",
        ),
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the PNG and CSV files.")
    ] = Path("figures"),
    seed: Annotated[int, typer.Option(min=0, help="Another one draws everything anew.")] = 0,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_WORKERS, help="Worker processes; by default, one a core."),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask scheduler.")
    ] = None,
) -> None:
    """Simulate the paper's figures, and write a picture and a table for each."""
    from beamlock_tools.accuracy import print_tables
    from beamlock_tools.paper.figures import FIGURES
    from beamlock_tools.paper.monte_carlo import plan_batches, run_figures
    from beamlock_tools.paper.workers import open_mapper
    from beamlock_tools.terminal import progress

    names = _chosen(figures, [*FIGURES, _TABLE])
    frames = frames or (_QUICK_FRAMES if quick else None)
    if any(name in FIGURES for name in names):
        _prepare(output)
    chosen = {name: FIGURES[name]() for name in names if name in FIGURES}
    batches = plan_batches(chosen.values(), frames or _FRAMES, seed)
    with open_mapper(workers, cluster) as mapper:
        with progress("trials", sum(batch.cost for batch in batches)) as advance:
            for name, results in run_figures(chosen, batches, mapper, advance):
                from beamlock_tools.paper.output import write_csv, write_png

                stem = output / (f"figure-{name}" if name.isdigit() else name)
                write_csv(chosen[name], results, stem.with_suffix(".csv"))
                write_png(chosen[name], results, stem.with_suffix(".png"))
                print(f"{stem}.png, .csv: {chosen[name].title}", flush=True)
        if _TABLE in names:
            print_tables(["genie"], map_rows=mapper, frames=frames, seed=seed)
            if frames:
                print(f"\nWith {frames} frames a row, chance may decide a close target.")


def _chosen(asked: list[str] | None, known: list[str]) -> list[str]:
    from beamlock_drivers.source import InputError

    names = [name.lower().removeprefix("figure").removeprefix("fig") for name in asked or known]
    names = [name.lstrip("-.") for name in names]
    for given, name in zip(asked or known, names, strict=True):
        if name not in known:
            why = "is a diagram" if name in ("1", "2", "5") else "does not exist"
            raise InputError(f"figure {given!r} {why}; choose from {', '.join(known)}")
    return names


def _prepare(output: Path) -> None:
    """Fail before the long work, not after it."""
    from importlib.util import find_spec
    from tempfile import TemporaryFile

    from beamlock_drivers.source import InputError

    if find_spec("matplotlib") is None:
        raise InputError(
            'the figures need Matplotlib: run `pip install ".[plot]"` in the source folder, '
            "or `pip install matplotlib`"
        )
    try:
        output.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=output).close()
    except OSError as error:
        raise InputError(f"--output {output}: {error.strerror}; name a writable folder") from None
