"""The receiving end of one unencrypted ZeroMQ connection: ZMTP 3, as in ZeroMQ's RFC 23 and 37.

libzmq takes each message into memory of its own, and counts its queue in messages. Here the
kernel's buffer is the only queue, and samples go from it straight to where they are wanted, in a
third of the processor time.
"""

import contextlib
import socket
import struct
from collections.abc import Generator

import numpy as np

from beamlock_drivers.zeromq.framing import MAX_MESSAGE_BYTES, BadMessageError, Parts

_SIGNATURE = b"\xff" + bytes(7) + b"\x01\x7f"
_MAJOR_VERSION = 3
_MECHANISM = b"NULL".ljust(20, b"\0")
_REST_OF_GREETING = bytes([_MAJOR_VERSION, 0]) + _MECHANISM + bytes(32)
_MORE, _LONG, _COMMAND = 1, 2, 4
_LONG_SIZE = struct.Struct(">Q")
_READY, _PING, _PONG = b"\x05READY", b"\x04PING", b"\x04PONG"
_PING_TTL_BYTES, _MOST_PING_CONTEXT_BYTES = 2, 16
_SUBSCRIBE_TO_ALL = b"\x00\x01\x01"
_SENDERS = {"pull": (b"PUSH",), "sub": (b"PUB", b"XPUB")}
# What is read along with a header is copied twice, but small messages need no call of their own.
_READ_AHEAD_BYTES = 1 << 14
_DISCARD_BYTES = 1 << 18
_WASTE_BYTES = 1 << 20
_NO_COPY = int(socket.MSG_TRUNC)  # Linux's TCP then drops the bytes; other sockets copy them.
# How long the kernel waits for the rest of a message, before the part that has come is used.
_FILL_TIMEOUT = struct.pack("ll", 0, 4000)  # seconds, microseconds
_WAIT_ALL, _DONT_WAIT = int(socket.MSG_WAITALL), int(socket.MSG_DONTWAIT)


class HandshakeError(Exception):
    """The other end is not the kind of socket that we need."""


class OldVersionError(HandshakeError):
    """The other end is older than ZeroMQ 4."""


class OversizeError(Exception):
    """Nothing after this can be trusted to be a message."""


def shake_hands(peer: socket.socket, kind: str) -> None:
    """As a `pull` or `sub` socket. It waits as long as `peer`'s timeout says."""

    def take(count: int) -> bytes:
        taken = b""
        while len(taken) < count:
            if not (more := peer.recv(min(count - len(taken), _READ_AHEAD_BYTES))):
                raise HandshakeError
            taken += more
        return taken

    peer.sendall(_SIGNATURE)
    *signature, major = take(len(_SIGNATURE) + 1)
    if signature[0] != _SIGNATURE[0] or not signature[-1] & 1:
        raise HandshakeError
    if major < _MAJOR_VERSION:
        raise OldVersionError
    peer.sendall(_REST_OF_GREETING)
    if not take(len(_REST_OF_GREETING) - 1)[1:].startswith(_MECHANISM):
        raise HandshakeError
    peer.sendall(_command(_READY + _socket_type(kind.upper().encode())))
    (flags,) = take(1)
    size = int.from_bytes(take(_LONG_SIZE.size if flags & _LONG else 1))
    ready = take(size) if flags & _COMMAND and size <= _DISCARD_BYTES else b""
    is_sender = any(_socket_type(name).lower() in ready.lower() for name in _SENDERS[kind])
    if not (ready.startswith(_READY) and is_sender):
        raise HandshakeError
    if kind == "sub":
        peer.sendall(_SUBSCRIBE_TO_ALL)


def _socket_type(name: bytes) -> bytes:
    return b"\x0bSocket-Type" + len(name).to_bytes(4) + name


def _command(body: bytes) -> bytes:
    return bytes([_COMMAND, len(body)]) + body


class Connection:
    """After the handshake. It is itself the `Unread` part of the message that it gave last."""

    def __init__(self, peer: socket.socket) -> None:
        self.socket = peer
        peer.settimeout(None)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _FILL_TIMEOUT)
        self._ahead = b""
        self._at = 0
        """How much of `_ahead` is spent."""
        self._unread = 0
        self._messages = self._parse()

    def next_message(self) -> Parts | None:
        """None if it has not come yet. Raises EOFError at the end, and `BadMessageError`."""
        message = next(self._messages)
        if isinstance(message, BadMessageError):
            raise message
        return message

    def __len__(self) -> int:
        return self._unread

    def read_into(self, out: memoryview, unit_bytes: int) -> int:
        try:
            count = self._fill(out)
        except EOFError:  # `next_message` meets it again.
            count = self._unread = 0
        if torn := count % unit_bytes:
            count -= torn
            self._ahead, self._at = bytes(out[count : count + torn]), 0
        self._unread -= count
        return count

    def _parse(self) -> Generator[Parts | BadMessageError | None, None, None]:
        """Yields None whenever it must wait."""
        while True:
            parts: Parts = []
            count, flags = 0, _MORE
            while flags & (_MORE | _COMMAND):
                flags, size = self._frame_header() or (yield from self._await_frame_header())
                count += not flags & _COMMAND
                if flags & _COMMAND:
                    self._obey((yield from self._whole(size)))
                elif count > 2 or (count == 2 and flags & _MORE):
                    yield from self._discard(size)
                elif self._at + size <= len(self._ahead):
                    self._at += size
                    parts.append(memoryview(self._ahead)[self._at - size : self._at])
                elif count == 2:
                    self._unread = size
                    parts.append(self)
                else:
                    parts.append((yield from self._whole(size)))
            yield parts if count <= 2 else BadMessageError(f"it has {count} parts, not 1 or 2")
            if unwanted := self._unread:
                self._unread = 0
                yield from self._discard(unwanted)

    def _frame_header(self) -> tuple[int, int] | None:
        """The next frame's flags and size, if they are in `_ahead`."""
        ahead, at = self._ahead, self._at
        if len(ahead) - at < 2:
            return None
        flags, size, at = ahead[at], ahead[at + 1], at + 2
        if flags & _LONG:
            at += _LONG_SIZE.size - 1
            if at > len(ahead):
                return None
            (size,) = _LONG_SIZE.unpack_from(ahead, at - _LONG_SIZE.size)
        if size > MAX_MESSAGE_BYTES:
            raise OversizeError
        self._at = at
        return flags, size

    def _await_frame_header(self) -> Generator[None, None, tuple[int, int]]:
        while True:
            try:
                more = self.socket.recv(_READ_AHEAD_BYTES, _DONT_WAIT)
            except BlockingIOError:
                yield None
                continue
            except OSError:
                more = b""
            if not more:
                raise EOFError
            self._ahead, self._at = self._ahead[self._at :] + more, 0
            if header := self._frame_header():
                return header

    def _whole(self, size: int) -> Generator[None, None, memoryview]:
        part = np.empty(size, np.uint8).data
        done = self._fill(part)
        while done < size:
            yield None
            done += self._fill(part[done:])
        return part

    def _discard(self, size: int) -> Generator[None, None, None]:
        waste = np.empty(min(size, _WASTE_BYTES), np.uint8).data
        while size := size - (count := self._fill(waste[:size], _NO_COPY)):
            if count < len(waste):
                yield None

    def _fill(self, out: memoryview, flags: int = 0) -> int:
        """As much as comes soon. Raises EOFError if the connection ends first."""
        count = min(len(out), len(self._ahead) - self._at)
        out[:count] = memoryview(self._ahead)[self._at : self._at + count]
        self._at += count
        if count == len(out):
            return count
        try:
            more = self.socket.recv_into(out[count:], 0, _WAIT_ALL | flags)
        except BlockingIOError:
            return count
        except OSError:
            more = 0
        if not more:
            raise EOFError
        return count + more

    def _obey(self, command: memoryview) -> None:
        if command[: len(_PING)] == _PING:
            context = command[len(_PING) + _PING_TTL_BYTES :][:_MOST_PING_CONTEXT_BYTES]
            with contextlib.suppress(OSError):
                self.socket.send(_command(_PONG + context), _DONT_WAIT)
