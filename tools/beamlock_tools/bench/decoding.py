"""The real `beamlock decode --json`, as a child process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import msgspec

from beamlock import Packet, Status
from beamlock.messaging.messages import Message
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.machine import pinned
from beamlock_tools.local_daemon import to_toml

_decoder: "msgspec.json.Decoder[Message]" = msgspec.json.Decoder(Message)


@dataclass(frozen=True)
class DecodeRun:
    status: Status
    """The last one. Its `uptime_s` starts once kernels and plans are loaded."""
    delivered: int
    process_s: float
    """From the process's start to its exit."""


@contextmanager
def beamlock_process(
    arguments: list[str], stdout: IO[bytes] | int
) -> Iterator[subprocess.Popen[bytes]]:
    """Leaving waits for its end, and raises if it failed."""
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [sys.executable, "-m", "beamlock_tools", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=errors,
            env=os.environ | {"PYTHONSAFEPATH": "1"},
            pipesize=4096,
        ) as process,
    ):
        try:
            yield process
            process.wait()
        finally:
            process.terminate()
        if process.returncode:
            errors.seek(0)
            lines = errors.read().decode(errors="replace").splitlines() or ["it gave no reason"]
            raise RuntimeError(
                f"`beamlock {arguments[0]}` stopped with status {process.returncode}: {lines[-1]}"
            )


def decode_arguments(loop: Loop, capture: Path) -> list[str]:
    config = capture.with_suffix(".toml")
    config.write_text(to_toml(loop.config), encoding="utf-8")
    return ["decode", str(capture), "--config", str(config), "--json"]


def decode(loop: Loop, capture: Path, cores: int | None) -> DecodeRun:
    """Its output goes to a file and is checked afterwards, so nothing competes with it."""
    arguments = decode_arguments(loop, capture)
    with tempfile.TemporaryFile() as output:
        started = time.monotonic()
        with pinned(cores), beamlock_process(arguments, output):
            pass
        process_s = time.monotonic() - started
        output.seek(0)
        messages = [_decoder.decode(line) for line in output]
    status = messages[-1]
    assert isinstance(status, Status)
    return DecodeRun(
        status, loop.delivered(m for m in messages if isinstance(m, Packet)), process_s
    )
