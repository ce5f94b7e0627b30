"""One worker process, and the parent's end of the line to it."""

import contextlib
import ctypes
import gc
import mmap
import os
import pickle
import signal
import socket
import struct
import sys
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NoReturn

import numpy as np
from numba.core import event

from beamlock.service.workers.jobs import Job, Outcome
from beamlock.service.workers.runner import Announce, JobRunner

_PR_SET_PDEATHSIG = 1
# A worker that stops in the middle of an answer may hold up the parent for this long.
_ANSWER_TIMEOUT = struct.pack("ll", 1, 0)  # seconds, microseconds
_SLOT = struct.Struct("?qq")  # whether it decodes a frame, which, and its steps so far
_COMPILING = _SLOT.size  # the byte after it counts the compilations under way
# These reach the whole process group, and the parent still needs us to finish.
_PARENTS_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


class Worker:
    """A fork of this process, so it has the ring and the warmed-up kernels from birth."""

    def __init__(self, make_runner: Callable[[Announce], JobRunner]) -> None:
        near_end, far_end = socket.socketpair()
        near_end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _ANSWER_TIMEOUT)
        self.line = Connection(near_end.detach())
        self._slot = mmap.mmap(-1, _SLOT.size + 1)
        # Until the child has its own handlers, it would take signals as if it were the parent.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)
        try:
            with Connection(far_end.detach()) as far_line, warnings.catch_warnings():
                # The child touches nothing that the parent's other threads own.
                warnings.simplefilter("ignore", DeprecationWarning)
                self.pid = os.fork()
                if self.pid == 0:
                    self._live_and_exit(far_line, make_runner)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    @property
    def current_frame(self) -> int | None:
        """Where the frame that it is decoding was sighted. It outlasts the worker."""
        is_decoding, sample, _ = _SLOT.unpack_from(self._slot)
        return int(sample) if is_decoding else None

    @property
    def steps(self) -> int:
        """It grows with each piece searched and each frame begun."""
        return int(_SLOT.unpack_from(self._slot)[2])

    @property
    def is_compiling(self) -> bool:
        return self._slot[_COMPILING] > 0

    def send(self, job: Job) -> None:
        with contextlib.suppress(OSError):  # A death shows when the line is next read.
            _send(self.line, job)

    def receive(self) -> Outcome | None:
        """None if it has died. Call it when the line is readable."""
        try:
            outcome: Outcome = self.line.recv()
        except (OSError, EOFError):
            return None
        return outcome

    def end(self) -> str:
        """Kill it if it still lives, and say how it ended."""
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, signal.SIGKILL)
        self.line.close()
        try:
            code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        except ChildProcessError:
            return "ended"
        return f"died of signal {-code}" if code < 0 else f"exited with status {code}"

    def _announce(self, sample: int | None) -> None:
        _SLOT.pack_into(self._slot, 0, sample is not None, sample or 0, self.steps + 1)

    def _live_and_exit(
        self, line: Connection, make_runner: Callable[[Announce], JobRunner]
    ) -> NoReturn:
        try:
            _leave_parent(line)
            event.register("numba:compile", _CompileFlag(self._slot))
            runner = make_runner(self._announce)
            while True:
                outcome = runner.run(line.recv())
                self._announce(None)
                _send(line, outcome)
        except (ConnectionError, EOFError):
            os._exit(0)
        except BaseException:
            os.write(2, traceback.format_exc().encode())
            os._exit(1)


class _CompileFlag(event.Listener):  # type: ignore[misc]
    def __init__(self, slot: mmap.mmap) -> None:
        self._slot = slot

    def on_start(self, _: object) -> None:
        self._slot[_COMPILING] += 1

    def on_end(self, _: object) -> None:
        self._slot[_COMPILING] -= 1


def _send(line: Connection, message: Job | Outcome) -> None:
    # `Connection.send` builds a pickler for each message, which costs more than a small one does.
    line.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))


def _leave_parent(line: Connection) -> None:
    # Collecting the parent's garbage here would close its files and copy its pages.
    gc.freeze()
    signal.set_wakeup_fd(-1)
    for number in _PARENTS_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_SETMASK, set())
    if sys.platform == "linux":  # A hung worker would not notice the line closing.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    # An inherited socket would hold a port or a radio after the parent has let it go.
    for descriptor in [int(entry.name) for entry in Path("/dev/fd").iterdir()]:
        if descriptor > 2 and descriptor != line.fileno():
            with contextlib.suppress(OSError):
                os.close(descriptor)
    np.seterr(all="ignore")
