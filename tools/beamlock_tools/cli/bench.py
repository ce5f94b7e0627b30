from pathlib import Path
from typing import Annotated

import typer


def command(
    sections: Annotated[
        list[str] | None,
        typer.Argument(help="What to measure.", show_default=False),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", help="Measure this set-up, on simulated signals."),
    ] = None,
    workload: Annotated[
        str | None, typer.Option(help="Only the workloads whose names hold this text.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Short, single runs.")] = False,
    json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Measure speed, latency and memory on this machine, beside their targets.

    Sections by default: streams speed stages recorded untimed latency memory startup.

    Also: live empty methods numpy peers growth crowds ldpc worst kernels ffts wifi cold troubles
    remedies hopeless overload, or all.
    """
    import signal
    import sys

    import msgspec

    from beamlock import load_config
    from beamlock_drivers.source import InputError
    from beamlock_tools.bench import strain, workloads
    from beamlock_tools.bench.figures import BenchReport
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
    live = workloads.live_workloads()
    if config:
        chosen = [own := workloads.own_workload(config.stem, load_config(config))]
        live = [own, workloads.Workload(f"{own.name}, bursts", workloads.in_bursts(own.scene))]
    if workload:
        known = "; ".join(dict.fromkeys([*(each.name for each in chosen + live), *strain.scenes()]))
        chosen, live = ([w for w in kind if workload in w.name] for kind in (chosen, live))
        if not (chosen or live or strain.scenes(workload)):
            raise InputError(f"--workload: no name holds {workload!r}; they are {known}")
    # So that these, too, remove the captures and end the children.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    report = BenchReport(machine=this_machine(), quick=quick)
    session = Session(chosen, QUICK if quick else Effort(), say, live, workload or "")
    show(report.machine.describe())
    for each in {each.name: each for each in chosen + live}.values():
        show(each.describe())
    for name in names:
        report.sections.append(measure(name, session))
        show(f"\n{report.sections[-1].describe()}")
    print(msgspec.json.encode(report).decode() if json else f"\n{report.verdict()}")
