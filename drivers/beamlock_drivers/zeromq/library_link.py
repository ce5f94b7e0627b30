"""A link through libzmq, for CurveZMQ and for whatever else a plain socket cannot do."""

import logging
import math
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from beamlock_drivers.zeromq import link
from beamlock_drivers.zeromq.curve import connect
from beamlock_drivers.zeromq.framing import MAX_MESSAGE_BYTES, Parts

_log = logging.getLogger(__name__)

# libzmq counts messages, not bytes. With the one that it is taking in and the one that we are
# reading, these make 1 GiB at most. The parts of one message cannot be bounded.
_QUEUED_MESSAGES = 2
_NEVER_MS = 1_000_000_000
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_ENDINGS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED


class LibraryLink(link.Link):
    """Each connection gets a socket of its own, made once the one before has been read empty.

    libzmq's own reconnecting would hide where one sender's messages end and the next one's
    start, and it gives up for good after a message over the size limit.
    """

    def _start(self) -> None:
        settings = self._settings
        if settings.socket == "pull" and settings.endpoint.startswith("ipc://"):
            _log.warning(
                "over ipc://, ZeroMQ drops a sender's last messages if it exits before they "
                "are read: keep the sender open, or use tcp://127.0.0.1"
            )
        self._context = zmq.Context()
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def receive(self, deadline_s: float) -> Parts | None:
        while True:
            if not self.connected:
                self._read_events()
            try:
                frames = [self._socket.recv(zmq.NOBLOCK, copy=False)]
            except zmq.Again:
                pass
            else:
                while frames[-1].more:
                    frames.append(self._socket.recv(copy=False))
                return [frame.buffer for frame in frames]
            now_s = time.monotonic()
            if self._retry_at_s is not None and now_s >= self._retry_at_s:
                self._reopen()
            wait_s = min(deadline_s, self._retry_at_s or deadline_s) - now_s
            ready = dict(self._poller.poll(max(0, math.ceil(1000 * wait_s))))
            if self._monitor in ready:
                self._read_events()
            if self._socket not in ready and time.monotonic() >= deadline_s:
                return None

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _open(self) -> None:
        settings = self._settings
        self._socket = socket = self._context.socket(
            zmq.SUB if settings.socket == "sub" else zmq.PULL
        )
        socket.linger = 0
        socket.rcvhwm = _QUEUED_MESSAGES
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        socket.reconnect_ivl = _NEVER_MS
        socket.connect_timeout = 1000 * link.CONNECT_TIMEOUT_S
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = link.KEEPALIVE_IDLE_S
        socket.tcp_keepalive_intvl = link.KEEPALIVE_INTERVAL_S
        socket.tcp_keepalive_cnt = link.KEEPALIVE_PROBES
        if settings.socket == "sub":
            socket.subscribe(b"")
        self._monitor = socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | _ENDINGS | _REFUSALS,
            addr=f"inproc://monitor-{time.monotonic_ns()}",
        )
        self._poller = zmq.Poller()
        self._poller.register(socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._retry_at_s: float | None = None
        self._events = 0
        connect(
            socket,
            settings.endpoint,
            server_key=settings.server_key,
            secret_key=settings.secret_key,
        )

    def _read_events(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self._events |= event
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._note_connection()
            else:
                self._retry_at_s = time.monotonic() + link.RETRY_S

    def _reopen(self) -> None:
        self._read_events()
        if self.connected:
            # libzmq plans a retry after every ending but the one that it chose itself.
            self._note_ending(by_sender=bool(self._events & zmq.EVENT_CONNECT_RETRIED))
        elif self._events & (_REFUSALS | zmq.EVENT_DISCONNECTED):
            self._note_refusal()
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close()
        self._open()
