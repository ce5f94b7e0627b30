from typing import Annotated

import typer


def command(
    frames: Annotated[int, typer.Option(min=100, help="How many to send.")] = 100_000,
    frames_per_fault: Annotated[
        int, typer.Option(min=10, help="The mean distance between faults.")
    ] = 200,
    workers: Annotated[int, typer.Option(min=1, max=64, help="The daemon's workers.")] = 2,
    seed: Annotated[int, typer.Option(min=0, help="Picks the faults.")] = 0,
    json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Stream frames through a daemon and random faults, and account for every one."""
    import msgspec

    from beamlock_tools.soak import run_soak

    report = run_soak(frames, frames_per_fault=frames_per_fault, workers=workers, seed=seed)
    print(msgspec.json.encode(report).decode() if json else report.describe())
    if report.problems:
        raise RuntimeError(f"the soak failed: {report.problems[0]}")
