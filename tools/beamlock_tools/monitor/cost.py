"""What a monitor costs a daemon at full load: `python -m beamlock_tools.monitor.cost`."""

import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import psutil
import typer
from msgspec.structs import replace

from beamlock import Config, Status, Subscriber
from beamlock.config.schema import Publish, Workers
from beamlock.dtypes import Samples
from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.zeromq.sender import ZmqSender
from beamlock_tools.local_daemon import ANY_PORT, LocalDaemon
from beamlock_tools.simulator import Scene, Simulation, bench_top_config, paper_config, senders_for
from beamlock_tools.terminal import progress

_STATUSES_PER_READING = 2


def _processor_s(processes: list[psutil.Process]) -> float:
    return sum(float(sum(process.cpu_times()[:2])) for process in processes)


def _send_in_a_loop(sender: ZmqSender, frames: list[Samples], stop: threading.Event) -> None:
    while not stop.is_set():
        for frame in frames:
            if sender.wait_for_receiver(1):
                sender.send(frame)


@contextmanager
def _busy_daemon(config: Config, snr_db: float) -> Iterator[LocalDaemon]:
    senders = senders_for(config, snr_db=snr_db)
    scene = Scene(config, senders, frames=10, lead_samples=0, tail_samples=0)
    frames = [piece.samples for piece in Simulation(scene)]
    sender, stop = ZmqSender(ANY_PORT, channels=config.array.antennas), threading.Event()
    config = replace(
        config, source=ZmqSettings(sender.endpoint), publish=Publish(ANY_PORT), workers=Workers(1)
    )
    sending = threading.Thread(target=_send_in_a_loop, args=(sender, frames, stop), daemon=True)
    with LocalDaemon(config) as daemon:
        sending.start()
        try:
            yield daemon
        finally:
            stop.set()
            sending.join()
            sender.close(wait=False)


def _seconds_per_frame(daemon: LocalDaemon) -> float:
    """The processor time of the daemon and its workers, from one status to a later one."""
    readings: list[tuple[float, int]] = []
    with Subscriber(daemon.endpoint, "status/") as subscriber:
        while len(readings) <= _STATUSES_PER_READING:
            daemon.check()
            if isinstance(status := subscriber.receive(5), Status) and status.packets:
                processes = [psutil.Process(daemon.process.pid), *daemon.workers()]
                readings.append((_processor_s(processes), status.frames))
    return (readings[-1][0] - readings[0][0]) / (readings[-1][1] - readings[0][1])


def _with_monitor(daemon: LocalDaemon) -> tuple[float, float]:
    """The daemon's seconds per frame, and the share of a core that the monitor itself takes."""
    command = [sys.executable, "-m", "beamlock_tools", "monitor", daemon.endpoint, "--port=0"]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as monitor:
        try:
            monitor.stdout.readline()
            used_s, started = _processor_s([monitor]), time.monotonic()
            watched = _seconds_per_frame(daemon)
            return watched, (_processor_s([monitor]) - used_s) / (time.monotonic() - started)
        finally:
            monitor.terminate()


def main(
    pairs: Annotated[int, typer.Option(min=2, help="Readings with and without.")] = 10,
) -> None:
    """Compare the daemon's processor time per frame with and without a monitor, in turns."""
    for name, config, snr_db in (
        ("massive", paper_config(waveform={"data_blocks": 50}), 8),
        ("bench-top", bench_top_config(), 15),
    ):
        alone, costs, shares = [], [], []
        with _busy_daemon(config, snr_db) as daemon, progress(name, pairs) as advance:
            for _ in range(pairs):
                alone.append(_seconds_per_frame(daemon))
                watched, share = _with_monitor(daemon)
                costs.append(watched / alone[-1] - 1)
                shares.append(share)
                advance(1)
        print(
            f"{name}: {1e3 * statistics.mean(alone):.2f} ms a frame; a monitor adds "
            f"{statistics.mean(costs):+.1%} ± {statistics.stdev(costs) / pairs**0.5:.1%}, "
            f"and takes {statistics.mean(shares):.1%} of a core itself",
            flush=True,
        )


if __name__ == "__main__":
    typer.run(main)
