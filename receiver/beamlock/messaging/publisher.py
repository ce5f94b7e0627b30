"""Results onto a ZeroMQ socket, never waiting for a subscriber."""

import logging
import time
from contextlib import suppress

import zmq

from beamlock.config import Config, ConfigError
from beamlock.messaging.messages import Message, Status, to_parts
from beamlock.messaging.sink import Sink
from beamlock.standards import describe
from beamlock_drivers.source import InputError
from beamlock_drivers.throttle import ThrottledLog
from beamlock_drivers.zeromq.curve import Binding

_QUEUE_BYTES = 64_000_000
_MESSAGE_OVERHEAD_BYTES = 600
_LEAST_QUEUE_MESSAGES = 100
_MOST_SUBSCRIPTION_BYTES = 4096
_MOST_SUBSCRIPTIONS_AT_ONCE = 1000
_CATCH_UP_S = 2.0
_LINGER_MS = 3000
_SUBSCRIBE, _SCOPE = b"\x01", b"scope/"
_MORE = int(zmq.SNDMORE | zmq.DONTWAIT)
_LAST = int(zmq.DONTWAIT)


def _queue_messages(config: Config) -> int:
    largest, symbols = describe(config).frame_contents(config)
    if config.publish.symbols:
        largest = max(largest, 8 * symbols)
    if config.publish.channels:
        largest = max(largest, 8 * config.waveform.fft_size * config.array.antennas)
    return max(_LEAST_QUEUE_MESSAGES, _QUEUE_BYTES // (largest + _MESSAGE_OVERHEAD_BYTES))


class Publisher(Sink):
    """The PUB socket. A subscriber that lets its own queue fill misses messages; others do not."""

    def __init__(self, config: Config) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        # To a subscriber XPUB is PUB, but it tells us who has subscribed.
        self._socket = socket = self._context.socket(zmq.XPUB)
        socket.linger = _LINGER_MS
        socket.sndhwm = _queue_messages(config)
        socket.maxmsgsize = _MOST_SUBSCRIPTION_BYTES
        socket.tcp_keepalive = 1
        socket.xpub_verbose = 1
        socket.xpub_nodrop = 1
        settings = config.publish
        try:
            self._binding = Binding(
                socket,
                settings.endpoint,
                secret_key=settings.secret_key,
                allowed_clients=settings.allowed_clients,
            )
        except (InputError, OSError) as error:
            self._context.destroy()
            kind = OSError if isinstance(error, OSError) else ConfigError
            raise kind(f"publish.endpoint: {error}") from None
        self.endpoint = self._binding.endpoint
        self._connections: set[int] = set()
        self._scope = False
        self._overflows = 0
        self._log = ThrottledLog(logging.getLogger(__name__))

    def count_subscribers(self) -> int:
        """How many have subscribed so far."""
        self._read_subscriptions()
        return len(self._connections)

    def wants_scope(self) -> bool:
        self._read_subscriptions()
        return self._scope

    def before_status(self, status: Status) -> None:
        status.subscriber_overflows = self._overflows
        if status.state == "ended" and self._overflows:
            time.sleep(_CATCH_UP_S)  # A full queue would not take the last status.

    def send(self, messages: list[Message]) -> None:
        send = self._socket.send
        for message in messages:
            topic, *middle, last = to_parts(message)
            try:
                send(topic, _MORE)
            except zmq.Again:
                self._send_past_full_queue([topic, *middle, last])
                continue
            for part in middle:
                send(part, _MORE)
            send(last, _LAST)

    def close(self) -> None:
        self._binding.close()
        self._context.term()

    def _send_past_full_queue(self, parts: list[bytes]) -> None:
        """ZeroMQ then leaves that subscriber out until it has caught up."""
        # A sending socket notes what has been read only once a millisecond, unless it is asked.
        self._socket.get(zmq.EVENTS)
        with suppress(zmq.Again):
            self._socket.send_multipart(parts, zmq.DONTWAIT)
            return
        self._overflows += 1
        self._log.warning("a subscriber is too slow, and misses messages; its `seq` shows which")
        self._socket.xpub_nodrop = 0
        self._socket.send_multipart(parts)
        self._socket.xpub_nodrop = 1

    def _read_subscriptions(self) -> None:
        for _ in range(_MOST_SUBSCRIPTIONS_AT_ONCE):
            try:
                notice = self._socket.recv(zmq.DONTWAIT, copy=False)
            except zmq.Again:
                return
            subscribes = notice.bytes[:1] == _SUBSCRIBE
            if notice.bytes[1:] == _SCOPE:  # Only the last one to leave is announced.
                self._scope = subscribes
            if subscribes:
                self._connections.add(_connection_of(notice))


def _connection_of(notice: zmq.Frame) -> int:
    """One subscriber may name many topics, so they are told apart by their connection."""
    try:
        return int(notice.get(zmq.SRCFD))
    except zmq.ZMQError:
        return -1
