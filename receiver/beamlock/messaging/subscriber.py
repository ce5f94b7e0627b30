"""A client of the daemon's results."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import zmq

from beamlock.messaging.messages import Message, Status, from_parts
from beamlock_drivers.throttle import ThrottledLog
from beamlock_drivers.zeromq.curve import connect

_STATUS = "status/"
_MOST_MESSAGE_BYTES = 64 << 20


class Subscriber:
    """Yields typed messages from a daemon, and counts those that it missed.

    `topics` are prefixes such as "data/" or "telemetry/7/". It follows "status/" whether or not
    that is among them, to see the end and a missed tail. For CurveZMQ, give the daemon's public
    key file and this client's secret key file.
    """

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5556",
        topics: Iterable[str] = ("",),
        *,
        server_key: str | Path | None = None,
        secret_key: str | Path | None = None,
    ) -> None:
        self._topics = (topics,) if isinstance(topics, str) else tuple(topics)
        self._next_seq: dict[str, int] = {}
        self._log = ThrottledLog(logging.getLogger(__name__))
        self.missed: dict[str, int] = {}
        """For each topic, the messages that never came, those from before it joined included."""
        self.status: Status | None = None
        """The latest status."""
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.set(zmq.LINGER, 0)
        self._socket.set(zmq.MAXMSGSIZE, _MOST_MESSAGE_BYTES)
        for topic in {*self._topics, _STATUS}:
            self._socket.subscribe(topic)
        try:
            connect(self._socket, endpoint, server_key=server_key, secret_key=secret_key)
        except BaseException:
            self.close()
            raise

    @property
    def ended(self) -> bool:
        """Whether the daemon has sent its last message."""
        return self.status is not None and self.status.state == "ended"

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message; None if the time runs out, or at an end that `topics` leaves out."""
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        while (parts := self._next_parts(deadline)) is not None:
            try:
                message = from_parts(parts)
            except ValueError as error:
                # A later daemon may add topics; a foreign one deserves a word.
                self._log.warning(f"skipped a message on {parts[0][:40]!r}: {error}")
                continue
            self._account(message)
            if message.topic.startswith(self._topics):
                return message
            if self.ended:
                break
        return None

    def __iter__(self) -> Iterator[Message]:
        """Every message until the daemon ends."""
        while (message := self.receive()) is not None:
            yield message
            if self.ended:
                return

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _next_parts(self, deadline: float) -> list[bytes] | None:
        while True:
            try:
                return self._socket.recv_multipart(zmq.DONTWAIT)
            except zmq.Again:
                wait_s = deadline - time.monotonic()
                if wait_s <= 0:
                    return None
                self._socket.poll(math.ceil(1000 * min(wait_s, 60)))

    def _account(self, message: Message) -> None:
        topic = message.topic
        if message.seq < self._next_seq.get(topic, 0) or self.ended:
            # Another daemon has taken over the endpoint, and counts from 0.
            self._next_seq.clear()
            self.status = None
        self._advance(topic, message.seq)
        self._next_seq[topic] = message.seq + 1
        if isinstance(message, Status):
            self.status = message
            for other, count in message.sent.items():
                self._advance(other, count)

    def _advance(self, topic: str, seq: int) -> None:
        gap = seq - self._next_seq.get(topic, 0)
        if gap > 0:
            self._next_seq[topic] = seq
            if topic.startswith(self._topics):
                self.missed[topic] = self.missed.get(topic, 0) + gap
