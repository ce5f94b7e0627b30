"""A file that keeps every result, as JSON Lines."""

import logging
import os
from pathlib import Path

from beamlock.config import ConfigError
from beamlock.messaging.messages import Message, Scope, Status, to_lines
from beamlock.messaging.sink import Sink
from beamlock_drivers.throttle import ThrottledLog


class ResultLog(Sink):
    """Appends to a file. A full disk costs lines, which are counted, but not the receiver."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._lost_lines = 0
        self._log = ThrottledLog(logging.getLogger(__name__))
        try:
            self._file = Path(path).open("a+b", buffering=0)  # noqa: SIM115
            size = os.fstat(self._file.fileno()).st_size
            self._torn = size > 0 and os.pread(self._file.fileno(), 1, size - 1) != b"\n"
        except OSError as error:
            raise ConfigError(f"publish.log: cannot write {path}: {error.strerror}") from None

    def before_status(self, status: Status) -> None:
        status.log_errors = self._lost_lines

    def send(self, messages: list[Message]) -> None:
        # A line that a crash or a full disk cut short must not spoil the next one.
        mending = b"\n" * self._torn
        data = mending + to_lines([m for m in messages if not isinstance(m, Scope)])
        written = 0
        try:
            while written < len(data):
                written += self._file.write(memoryview(data)[written:])
        except OSError as error:
            self._lost_lines += data.count(b"\n", max(written, len(mending)))
            self._log.warning(f"cannot write {self._path}: {error.strerror}; make room there")
        if written:
            self._torn = data[written - 1 : written] != b"\n"

    def close(self) -> None:
        self._file.close()
