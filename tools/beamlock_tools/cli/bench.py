from pathlib import Path
from typing import Annotated

import typer


def command(
    sections: Annotated[
        list[str] | None,
        typer.Argument(
            help="By default: speed stages empty latency memory startup live. "
            "Also: methods numpy peers growth worst kernels ffts, or all.",
            show_default=False,
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", help="Measure this set-up, on simulated signals."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Short, single runs.")] = False,
    json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Measure speed, latency and memory on this machine, beside their targets."""
    import signal
    import sys

    import msgspec

    from beamlock import load_config
    from beamlock_tools.bench import workloads
    from beamlock_tools.bench.figures import Report
    from beamlock_tools.bench.machine import this_machine
    from beamlock_tools.bench.sections import choose, measure
    from beamlock_tools.bench.session import QUICK, Effort, Session

    def say(text: str) -> None:
        print(f"[{len(report.sections) + 1}/{len(names)}] {text}", file=sys.stderr, flush=True)

    def show(text: str) -> None:
        if not json:
            print(text, flush=True)

    names = choose(sections or [])
    chosen = [workloads.massive(), workloads.bench_top()]
    if config:
        chosen = [workloads.own_workload(config.stem, load_config(config))]
    # So that these, too, remove the captures and end the children.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    report = Report(machine=this_machine(), quick=quick)
    session = Session(chosen, QUICK if quick else Effort(), say)
    show(report.machine.describe())
    for workload in chosen:
        show(workload.describe())
    for name in names:
        report.sections.append(measure(name, session))
        show(f"\n{report.sections[-1].describe()}")
    print(msgspec.json.encode(report).decode() if json else f"\n{report.verdict()}")
