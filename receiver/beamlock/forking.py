"""A forked child process, and the parent's end of a line to it."""

import contextlib
import ctypes
import gc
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
from typing import Any, NoReturn

_PR_SET_PDEATHSIG = 1
# A child that stops in the middle of an answer may hold up the parent for this long.
_ANSWER_TIMEOUT = struct.pack("ll", 1, 0)  # seconds, microseconds
# These reach the whole process group, and the parent still needs us to finish.
_PARENTS_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


class Child:
    """Answers each message with the function that `start` returns, in a fork of this process.

    It has the parent's memory from birth, but none of its files, and dies with it.
    """

    def __init__(self, start: Callable[[], Callable[[Any], Any]]) -> None:
        near_end, far_end = socket.socketpair()
        near_end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _ANSWER_TIMEOUT)
        self.line = Connection(near_end.detach())
        # Until the child has its own handlers, it would take signals as if it were the parent.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)
        try:
            with Connection(far_end.detach()) as far_line, warnings.catch_warnings():
                # The child touches nothing that the parent's other threads own.
                warnings.simplefilter("ignore", DeprecationWarning)
                self.pid = os.fork()
                if self.pid == 0:
                    _live_and_exit(far_line, start)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # A death shows when the line is next read.
            _send(self.line, message)

    def receive(self) -> Any:
        """None if it has died. Call it when the line is readable."""
        try:
            return self.line.recv()
        except (OSError, EOFError):
            return None

    def end(self) -> str:
        """Kill it if it still lives, and say how it ended."""
        if self.line.closed:
            return "ended"
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, signal.SIGKILL)
        self.line.close()
        try:
            code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        except ChildProcessError:
            return "ended"
        return f"died of signal {-code}" if code < 0 else f"exited with status {code}"


def _live_and_exit(line: Connection, start: Callable[[], Callable[[Any], Any]]) -> NoReturn:
    try:
        _leave_parent(line)
        answer = start()
        while True:
            _send(line, answer(line.recv()))
    except (ConnectionError, EOFError):
        os._exit(0)
    except BaseException:
        os.write(2, traceback.format_exc().encode())
        os._exit(1)


def _send(line: Connection, message: object) -> None:
    # `Connection.send` builds a pickler for each message, which costs more than a small one does.
    line.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))


def _leave_parent(line: Connection) -> None:
    # Collecting the parent's garbage here would close its files and copy its pages.
    gc.freeze()
    signal.set_wakeup_fd(-1)
    for number in _PARENTS_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_SETMASK, set())
    if sys.platform == "linux":  # A hung child would not notice the line closing.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    # An inherited socket would hold a port or a radio after the parent has let it go.
    for descriptor in [int(entry.name) for entry in Path("/dev/fd").iterdir()]:
        if descriptor > 2 and descriptor != line.fileno():
            with contextlib.suppress(OSError):
                os.close(descriptor)
