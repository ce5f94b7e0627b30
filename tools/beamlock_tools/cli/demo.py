from enum import StrEnum
from typing import Annotated

import typer


class Standard(StrEnum):
    BEAMLOCK = "beamlock"
    WIFI = "802.11"


def command(
    frames: Annotated[
        int | None,
        typer.Option(min=1, help="How many to send: by default 100, and no end with --monitor."),
    ] = None,
    snr_db: Annotated[
        float | None, typer.Option(help="Each user's SNR at one antenna: 10, or 22 for 802.11.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks channels, CFOs and payloads.")] = 0,
    monitor: Annotated[
        bool, typer.Option("--monitor", help="Show moving users on a live web page.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The monitor's port; 0 picks a free one.")
    ] = 0,
    standard: Annotated[Standard, typer.Option(help="What the users send.")] = Standard.BEAMLOCK,
    untimed: Annotated[
        bool, typer.Option("--untimed", help="Users share no clock, and their frames overlap.")
    ] = False,
) -> None:
    """Send simulated users through ZeroMQ and the daemon, and print found beside true."""
    from beamlock_tools.demo import moving_scene, paper_scene, run_demo, untimed_scene, wifi_scene

    is_wifi = standard is Standard.WIFI
    if snr_db is None:
        snr_db = 22.0 if is_wifi else 10.0
    scene = untimed_scene if untimed else moving_scene if monitor else paper_scene
    if is_wifi:  # its senders never share a clock
        scene = wifi_scene
    count = frames if monitor else frames or 100
    run_demo(scene(count, snr_db, seed), monitor_port=port if monitor else None)
