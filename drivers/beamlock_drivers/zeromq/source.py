"""Samples from a ZeroMQ sender."""

import logging
import time
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.source import Chunk, End
from beamlock_drivers.throttle import ThrottledLog
from beamlock_drivers.zeromq.framing import (
    CI16,
    BadMessageError,
    BeamlockFraming,
    Block,
    Framing,
    GnuRadioFraming,
    RawFraming,
)
from beamlock_drivers.zeromq.link import Link

_log = logging.getLogger(__name__)


class ZmqSource:
    """After an `End` it can be read on, and gives the next stream."""

    def __init__(self, settings: ZmqSettings, *, channels: int) -> None:
        self.channels = channels
        self.live = settings.socket == "sub"
        self.total_samples: int | None = None
        self.connected = False
        self.bad_messages = self.overflows = self.timeouts = self.reopens = 0
        self._framing: Framing
        if settings.framing == "beamlock":
            self._framing = BeamlockFraming(channels)
        else:
            kind = RawFraming if settings.framing == "raw" else GnuRadioFraming
            self._framing = kind(channels, may_split=not self.live)
        self._waiting: deque[Block | End] = deque()
        self._next_sample: int | None = None
        self._complaints = ThrottledLog(_log)
        self._link = Link(
            settings, on_new_sender=self._framing.reset, on_refused_message=self._count_bad
        )

    def read(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | End | None:
        return self._read(out, None, timeout_s)

    def read_native(
        self, out: NDArray[np.complex64], out_ci16: NDArray[np.int16], timeout_s: float
    ) -> Chunk | End | None:
        return self._read(out, out_ci16, timeout_s)

    def close(self) -> None:
        self._waiting.clear()
        self._link.close()

    def _read(
        self, out: NDArray[np.complex64], out_ci16: NDArray[np.int16] | None, timeout_s: float
    ) -> Chunk | End | None:
        self._await_block(time.monotonic() + timeout_s)
        self.connected = self._link.connected
        self.reopens = max(0, self._link.connections - 1)
        if not self._waiting:
            return None
        head = self._waiting[0]
        if isinstance(head, End):
            self._next_sample = None
            self._waiting.popleft()
            return head
        first_sample = head.first_sample
        fresh = head.fresh or self._next_sample is None or first_sample < self._next_sample
        room = out_ci16 if out_ci16 is not None and head.format is CI16 else out
        count = self._take(head, room)
        # Small messages are joined, so that the caller's work is not per message.
        while count < len(room) and self._await_block(0):
            block = self._waiting[0]
            if isinstance(block, End) or block.fresh or block.format is not head.format:
                break
            if block.first_sample != first_sample + count:
                break
            count += self._take(block, room[count:])
        self._next_sample = first_sample + count
        return Chunk(
            first_sample, count, fresh, full_scale=None if room is out else CI16.full_scale
        )

    def _await_block(self, deadline_s: float) -> bool:
        while not self._waiting:
            parts = self._link.receive(deadline_s)
            if parts is None:
                break
            try:
                parsed = self._framing.parse(parts)
            except BadMessageError as error:
                self._count_bad(str(error))
            else:
                if isinstance(parsed, End):
                    self._framing.reset()
                    self._waiting.append(parsed)
                else:
                    self._waiting.extend(parsed)
            if time.monotonic() >= deadline_s:  # a flood of bad messages must not hold the caller
                break
        return bool(self._waiting)

    def _take(self, block: Block, out: NDArray[Any]) -> int:
        instant_bytes = self.channels * block.format.sample_bytes
        count = min(len(out), block.raw.size // instant_bytes)
        raw = block.raw[: count * instant_bytes]
        if out.dtype.kind == "c":
            block.format.decode(raw, out[:count])
        else:
            out[:count].reshape(-1)[:] = raw.view(CI16.component)
        block.raw = block.raw[count * instant_bytes :]
        block.first_sample += count
        block.fresh = False
        if not block.raw.size:
            self._waiting.popleft()
        return count

    def _count_bad(self, reason: str) -> None:
        self.bad_messages += 1
        self._complaints.warning(f"skipped a bad message: {reason}")
