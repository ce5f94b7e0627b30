from pathlib import Path
from typing import Annotated

import typer


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Tables or rows, with * for any text. None lists them."),
    ] = None,
    frames: Annotated[int | None, typer.Option(min=1, help="Frames in each row.")] = None,
    data: Annotated[Path | None, typer.Option(help="The folder of public channel files.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws everything anew.")] = 0,
    method: Annotated[
        list[str] | None,
        typer.Option(help="As sync.method; by default joint. Repeat it to compare several."),
    ] = None,
    decode: Annotated[bool, typer.Option(help="Go through SigMF and `beamlock decode`.")] = False,
    notes: Annotated[bool, typer.Option(help="Tell which packets were lost.")] = False,
    jobs: Annotated[int, typer.Option(min=1, help="Rows measured at once.")] = 1,
) -> None:
    """Measure rows of the accuracy tables. The exit status is 1 if one misses a target."""
    import multiprocessing
    import os
    from concurrent.futures import ProcessPoolExecutor

    from threadpoolctl import threadpool_limits

    from beamlock.config.checks import check_method_name
    from beamlock_tools.accuracy import print_tables, select_rows
    from beamlock_tools.accuracy.angles import TABLE, print_angle_table

    for name in method or ():
        check_method_name(name, key="--method")
    if not names:
        for table, rows in select_rows(["*"]).items():
            print(f"{table}: {' '.join(row.name for row in rows)}\n")
        print(f"{TABLE}: the whole table")
        return
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    all_met = print_angle_table(data, frames, seed) if {TABLE, "*"} & set(names) else True
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        all_met &= print_tables(
            [name for name in names if name != TABLE],
            data=data,
            notes=notes,
            map_rows=pool.map if jobs > 1 else map,
            frames=frames,
            seed=seed,
            methods=method or ["joint"],
            by_command=decode,
        )
    raise typer.Exit(0 if all_met else 1)
