"""One worker process, and the parent's end of the line to it."""

import contextlib
import ctypes
import gc
import os
import signal
import socket
import struct
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import NoReturn

import msgspec
import numpy as np

from beamlock.service.ring import Store
from beamlock.service.runner import TaskRunner
from beamlock.service.tasks import Outcome, Task

_LENGTH = struct.Struct("<Q")
_PR_SET_PDEATHSIG = 1
_RECEIVE_BYTES = 1 << 16


class Job(msgspec.Struct, array_like=True):
    tasks: list[Task]
    retries: bool


class Reply(msgspec.Struct, array_like=True):
    outcomes: list[Outcome]
    cpu_s: float
    wall_s: float


_encoder = msgspec.msgpack.Encoder()
_job_decoder = msgspec.msgpack.Decoder(Job)
_reply_decoder = msgspec.msgpack.Decoder(Reply)


def _framed(message: Job | Reply) -> bytes:
    body = _encoder.encode(message)
    return _LENGTH.pack(len(body)) + body


class Worker:
    """A fork of this process, so it has the ring and the warmed-up kernels from birth."""

    def __init__(self, runner: TaskRunner, store: Store) -> None:
        self.line, far_end = socket.socketpair()
        self._received = bytearray()
        # Until the child has its own handlers, it would take signals as if it were the parent.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            with far_end, warnings.catch_warnings():
                # The child touches nothing that the parent's other threads own.
                warnings.simplefilter("ignore", DeprecationWarning)
                self.pid = os.fork()
                if self.pid == 0:
                    _live_and_exit(far_end, runner, store)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def send(self, job: Job) -> None:
        with contextlib.suppress(OSError):  # A death shows when the line is next read.
            self.line.sendall(_framed(job))

    def receive(self) -> list[Reply] | None:
        """The whole replies that have come, or None if it has died. Call it when readable."""
        try:
            data = self.line.recv(_RECEIVE_BYTES)
        except OSError:
            return None
        if not data:
            return None
        self._received += data
        replies = []
        while len(self._received) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(self._received)[0]
            if len(self._received) < end:
                break
            replies.append(_reply_decoder.decode(self._received[_LENGTH.size : end]))
            del self._received[:end]
        return replies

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


def _live_and_exit(line: socket.socket, runner: TaskRunner, store: Store) -> NoReturn:
    try:
        _leave_parent(line)
        store.prepare(0, 0)
        _serve(line, runner, store)
    except ConnectionError:
        pass
    except BaseException:
        os.write(2, traceback.format_exc().encode())
        os._exit(1)
    os._exit(0)


def _leave_parent(line: socket.socket) -> None:
    # Collecting the parent's garbage here would close its files and copy its pages.
    gc.freeze()
    signal.set_wakeup_fd(-1)
    # Ctrl-C reaches the whole process group, and the parent still needs us to finish.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, set())
    if sys.platform == "linux":  # A hung worker would not notice the line closing.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    # An inherited socket would hold a port or a radio after the parent has let it go.
    for descriptor in [int(entry.name) for entry in Path("/dev/fd").iterdir()]:
        if descriptor > 2 and descriptor != line.fileno():
            with contextlib.suppress(OSError):
                os.close(descriptor)
    np.seterr(all="ignore")


def _serve(line: socket.socket, runner: TaskRunner, store: Store) -> None:
    incoming = line.makefile("rb")
    while len(prefix := incoming.read(_LENGTH.size)) == _LENGTH.size:
        job = _job_decoder.decode(incoming.read(_LENGTH.unpack(prefix)[0]))
        cpu_start, wall_start = time.thread_time(), time.monotonic()
        outcomes = []
        for task in job.tasks:
            store.release(task.position)
            store.prepare(task.position, task.count)
            samples = store.view(task.position, task.count)
            outcomes.append(runner.run(task, samples, retries=job.retries))
        reply = Reply(outcomes, time.thread_time() - cpu_start, time.monotonic() - wall_start)
        line.sendall(_framed(reply))
