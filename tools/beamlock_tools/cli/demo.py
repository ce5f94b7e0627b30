from typing import Annotated

import typer


def command(
    frames: Annotated[
        int | None,
        typer.Option(min=1, help="How many to send: by default 100, and no end with --monitor."),
    ] = None,
    snr_db: Annotated[float, typer.Option(help="Each user's SNR at one antenna.")] = 10.0,
    seed: Annotated[int, typer.Option(min=0, help="Picks channels, CFOs and payloads.")] = 0,
    monitor: Annotated[
        bool, typer.Option("--monitor", help="Show moving users on a live web page.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The monitor's port; 0 picks a free one.")
    ] = 0,
) -> None:
    """Send simulated users through ZeroMQ and the daemon, and print found beside true."""
    from beamlock_tools.demo import moving_scene, paper_scene, run_demo

    if monitor:
        run_demo(moving_scene(frames, snr_db, seed), monitor_port=port)
    else:
        run_demo(paper_scene(frames or 100, snr_db, seed))
