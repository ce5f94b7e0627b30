"""`beamlock run` as a child process, for the commands that drive one."""

import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import msgspec
import psutil

from beamlock import Config
from beamlock.standards import describe

ANY_PORT = "tcp://127.0.0.1:*"
_READY = "publishing on "
_SIGNALLED, _ENDED = "stopped by a signal", "ended: "
_STOP_WAIT_S = 15
_POLL_S = 0.05
_QUOTED_LINES = 20


def to_toml(config: Config) -> str:
    """Every key that has a value. JSON spells these values as TOML does."""
    tables: dict[str, Any] = msgspec.to_builtins(config)
    fixed = describe(config).fixed_keys
    lines = []
    for name, table in tables.items():
        for entry in table if name == "users" else [table] if table else []:
            lines.append(f"\n[[{name}]]" if name == "users" else f"\n[{name}]")
            lines += [
                f"{key} = {json.dumps(value, ensure_ascii=False)}"
                for key, value in entry.items()
                if value is not None and key not in fixed.get(name, ())
            ]
    return "\n".join(lines).lstrip() + "\n"


class LocalDaemon:
    """Returns once the daemon is ready. With `ANY_PORT` to publish on, `endpoint` names the port.

    `log` holds the last lines of its standard error, which `echo` also passes on. `timeout_s`
    bounds the start and `wait_for_end` together.
    """

    def __init__(self, config: Config, *, echo: bool = False, timeout_s: float = math.inf) -> None:
        self._timeout_s, self._started_s = timeout_s, time.monotonic()
        self.log: deque[str] = deque(maxlen=1000)
        self.endpoint = ""
        self._ready = threading.Event()
        self._folder = tempfile.TemporaryDirectory(prefix="beamlock-")
        self._path = Path(self._folder.name, "daemon.toml")
        self._path.write_text(to_toml(config), encoding="utf-8")
        self.process = subprocess.Popen(
            [sys.executable, "-m", "beamlock_tools", "run", str(self._path)],
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=os.environ | {"PYTHONSAFEPATH": "1"},
        )
        self._reader = threading.Thread(target=self._read_log, args=(echo,), daemon=True)
        self._reader.start()
        try:
            self._wait_until(lambda: self._ready.wait(_POLL_S))
            if not self.endpoint:
                self.wait_for_end()
        except BaseException:
            self.close()
            raise

    def reload(self, config: Config) -> None:
        """Ask for it. A status shows when it is done."""
        self._path.write_text(to_toml(config), encoding="utf-8")
        self.process.send_signal(signal.SIGHUP)

    def workers(self) -> list[psutil.Process]:
        children: list[psutil.Process] = psutil.Process(self.process.pid).children()
        return children

    def memory_bytes(self) -> int:
        """Of the daemon and its workers, with each shared page counted once."""
        total = 0
        for process in [psutil.Process(self.process.pid), *self.workers()]:
            try:
                memory = process.memory_full_info()
            except psutil.Error:  # a worker that has just been replaced
                continue
            total += getattr(memory, "pss", memory.rss)
        return total

    def thread_seconds(self) -> dict[tuple[str, int], float]:
        """Each thread's processor time, by what it is and its id. Needs Linux."""
        seconds = {}
        for pid in (self.process.pid, *(worker.pid for worker in self.workers())):
            for thread in psutil.Process(pid).threads():
                task = Path(f"/proc/{pid}/task/{thread.id}")
                name = "a worker" if pid != self.process.pid else "the main thread"
                if thread.id != pid:
                    is_zeromqs = (task / "comm").read_text().startswith("ZMQ")
                    name = "ZeroMQ's thread" if is_zeromqs else "the reader"
                try:  # Finer than psutil's ticks of 10 ms, where the kernel keeps it.
                    exact_s = int((task / "schedstat").read_text().split()[0]) / 1e9
                except OSError:
                    exact_s = 0.0
                seconds[name, thread.id] = exact_s or thread.user_time + thread.system_time
        return seconds

    def check(self) -> None:
        """Raise if it has failed."""
        if status := self.process.poll():
            self._reader.join(1)
            if status < 0:
                raise self._error(f"was killed by signal {-status} ({signal.strsignal(-status)})")
            errors = [line for line in list(self.log) if line.startswith("error: ")]
            last_words = (errors or self.log or ["it gave no reason"])[-1]
            raise self._error(f"stopped with status {status}: {last_words}")

    def wait_for_end(self) -> None:
        """Wait until it exits. Raise unless that was at the end of its stream."""
        self._wait_until(lambda: time.sleep(_POLL_S))
        self.check()
        self._reader.join(_STOP_WAIT_S)
        # SIGINT and SIGTERM end it with status 0 too.
        if _SIGNALLED in self.log or not any(line.startswith(_ENDED) for line in self.log):
            raise self._error("was stopped before the end of its stream")

    def close(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(_STOP_WAIT_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._reader.join(_STOP_WAIT_S)  # A stray child of its own may hold the pipe open.
        self._folder.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wait_until(self, pause: Callable[[], bool | None]) -> None:
        """Until it exits, or `pause` returns true."""
        while self.process.poll() is None and not pause():
            if time.monotonic() - self._started_s > self._timeout_s:
                self.process.kill()  # One that hangs would not heed SIGTERM.
                raise self._error(f"did not finish within {self._timeout_s:g} s")

    def _error(self, what: str) -> RuntimeError:
        error = RuntimeError(f"the daemon {what}")
        for line in list(self.log)[-_QUOTED_LINES:]:
            error.add_note(f"daemon: {line}")
        return error

    def _read_log(self, echo: bool) -> None:
        assert self.process.stderr is not None
        with self.process.stderr as lines:
            for line in lines:
                self.log.append(line.rstrip())
                if echo:
                    print(f"daemon: {line.rstrip()}", file=sys.stderr)
                if line.startswith(_READY):
                    self.endpoint = line.removeprefix(_READY).strip()
                    self._ready.set()
        self._ready.set()
