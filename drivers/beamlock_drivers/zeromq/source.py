"""Samples from a ZeroMQ sender."""

import logging
import time
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.formats import SampleFormat
from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.source import Chunk, End
from beamlock_drivers.throttle import ThrottledLog
from beamlock_drivers.zeromq.direct_link import DirectLink, plain_address
from beamlock_drivers.zeromq.framing import (
    CI16,
    BadMessageError,
    BeamlockFraming,
    Block,
    Framing,
    GnuRadioFraming,
    RawFraming,
    Unread,
)
from beamlock_drivers.zeromq.library_link import LibraryLink
from beamlock_drivers.zeromq.link import Link
from beamlock_drivers.zeromq.zmtp import OldVersionError

_log = logging.getLogger(__name__)

# Waking up costs more than a small message does. So after a small read, the next messages are left
# to gather for a time that is short beside a latency of 10 ms.
_WORTH_A_READ_BYTES = 1 << 19
_NAP_S = 0.0015
# Nobody waits for samples that are skipped, and they cost half as much in larger batches.
_SKIPPING_NAP_S = 0.005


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
        self._nap_until_s = 0.0
        self._is_starved = False
        """The rest of a message is slow in coming."""
        self._complaints = ThrottledLog(_log)
        self._settings = settings
        self._link = self._open(DirectLink if plain_address(settings) else LibraryLink)

    def read(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | End | None:
        return self._read(out, None, timeout_s)

    def read_native(
        self, out: NDArray[np.complex64], out_ci16: NDArray[np.int16], timeout_s: float
    ) -> Chunk | End | None:
        return self._read(out, out_ci16, timeout_s)

    def skip(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | End | None:
        return self._read(out, None, timeout_s, skips=True)

    def close(self) -> None:
        self._waiting.clear()
        self._link.close()

    def _open(self, kind: type[Link]) -> Link:
        return kind(self._settings, on_new_sender=self._reset, on_refused_message=self._count_bad)

    def _read(
        self,
        out: NDArray[np.complex64],
        out_ci16: NDArray[np.int16] | None,
        timeout_s: float,
        skips: bool = False,
    ) -> Chunk | End | None:
        take = self._pass_over if skips else self._take
        deadline_s, count = (now_s := time.monotonic()) + timeout_s, 0
        if (nap_s := min(self._nap_until_s - now_s, timeout_s)) > 0:
            time.sleep(nap_s)
        while not count:
            if not self._await_block(deadline_s):
                self._waiting.extend(self._framing.flush() if timeout_s else ())
            self.connected = self._link.connected
            self.reopens = max(0, self._link.connections - 1)
            if not self._waiting:
                return None
            head = self._waiting[0]
            if isinstance(head, End):
                self._next_sample = None
                self._waiting.popleft()
                return head
            first_sample, format = head.first_sample, head.format
            fresh = head.fresh or self._next_sample is None or first_sample < self._next_sample
            room = out_ci16 if out_ci16 is not None and format is CI16 else out
            count = take(head, room) if len(room) else 0
            if not count and (not len(room) or time.monotonic() >= deadline_s):
                return None
        # Small messages are joined, so that the caller's work is not per message.
        while count < len(room) and not self._is_starved and self._await_block(0):
            block = self._waiting[0]
            if isinstance(block, End) or block.fresh or block.format is not format:
                break
            if block.first_sample != first_sample + count:
                break
            count += take(block, room[count:])
        self._next_sample = first_sample + count
        if count < len(room) and (skips or room[:count].nbytes < _WORTH_A_READ_BYTES):
            self._nap_until_s = time.monotonic() + (_SKIPPING_NAP_S if skips else _NAP_S)
        full_scale = None if room is out else CI16.full_scale
        return Chunk(first_sample, count, fresh, full_scale=full_scale)

    def _await_block(self, deadline_s: float) -> bool:
        while not self._waiting:
            try:
                if (parts := self._link.receive(deadline_s)) is None:
                    break
                parsed = self._framing.parse(parts)
            except OldVersionError:
                self._link.close()
                self._link = self._open(LibraryLink)
            except BadMessageError as error:
                self._count_bad(str(error), error.messages)
            else:
                if isinstance(parsed, End):
                    self._reset()
                    self._waiting.append(parsed)
                else:
                    self._waiting.extend(parsed)
            if time.monotonic() >= deadline_s:  # a flood of bad messages must not hold the caller
                break
        return bool(self._waiting)

    def _take(self, block: Block, out: NDArray[Any]) -> int:
        """`out` is complex64, or has the block's own format."""
        raw, instant_bytes = block.raw, self.channels * block.format.sample_bytes
        wanted = min(len(out), len(raw) // instant_bytes)
        if isinstance(raw, np.ndarray):
            count, block.raw = wanted, raw[wanted * instant_bytes :]
            _convert(raw[: count * instant_bytes], block.format, out[:count])
        else:
            count = _receive(raw, block.format, out[:wanted], instant_bytes)
        self._is_starved = count < wanted
        block.first_sample += count
        block.fresh = block.fresh and not count
        if not len(block.raw):
            self._waiting.popleft()
        return count

    def _pass_over(self, block: Block, _: NDArray[Any]) -> int:
        """The link discards what is left unread of a message."""
        self._waiting.popleft()
        self._is_starved = False
        return len(block.raw) // (self.channels * block.format.sample_bytes)

    def _reset(self) -> None:
        self._waiting.extend(self._framing.flush())
        self._framing.reset()

    def _count_bad(self, reason: str, messages: int = 1) -> None:
        self.bad_messages += messages
        self._complaints.warning(f"skipped a bad message: {reason}")


def _receive(part: Unread, format: SampleFormat, out: NDArray[Any], instant_bytes: int) -> int:
    """Straight from the socket into `out`, if that needs no conversion."""
    if out[0].nbytes == instant_bytes and format.component.isnative:
        return part.read_into(out.reshape(-1).view(np.uint8).data, instant_bytes) // instant_bytes
    raw = np.empty(len(out) * instant_bytes, np.uint8)
    count = part.read_into(raw.data, instant_bytes) // instant_bytes
    _convert(raw[: count * instant_bytes], format, out[:count])
    return count


def _convert(raw: NDArray[np.uint8], format: SampleFormat, out: NDArray[Any]) -> None:
    if out.dtype.kind == "c":
        format.decode(raw, out)
    else:
        out.reshape(-1)[:] = raw.view(format.component)
