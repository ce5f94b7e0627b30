from functools import partial
from typing import Annotated

import typer

from beamlock.config.schema import DEFAULT_STANDARD
from beamlock.standards import PACKAGES, named


def command(
    frames: Annotated[
        int | None,
        typer.Option(min=1, help="How many to send: by default 100, and no end with --monitor."),
    ] = None,
    snr_db: Annotated[
        float | None,
        typer.Option(help="Each user's SNR at one antenna. By default what suits --standard."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks channels, CFOs and payloads.")] = 0,
    monitor: Annotated[
        bool, typer.Option("--monitor", help="Show moving users on a live web page.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The monitor's port; 0 picks a free one.")
    ] = 0,
    standard: Annotated[
        str, typer.Option(help=f"What the users send: {', '.join(PACKAGES)}.")
    ] = DEFAULT_STANDARD,
    untimed: Annotated[
        bool, typer.Option("--untimed", help="Users share no clock, and their frames overlap.")
    ] = False,
) -> None:
    """Send simulated users through ZeroMQ and the daemon, and print found beside true."""
    from beamlock_tools import demo

    if standard not in PACKAGES:
        raise typer.BadParameter(
            f"{standard!r} is not one of {', '.join(PACKAGES)}", param_hint="--standard"
        )
    if snr_db is None:
        snr_db = named(standard).example_snr_db
    scene = demo.untimed_scene if untimed else demo.moving_scene if monitor else demo.paper_scene
    if not named(standard).has_configured_frame:
        scene = partial(demo.example_scene, standard)
    count = frames if monitor else frames or 100
    demo.run_demo(scene(count, snr_db, seed), monitor_port=port if monitor else None)
