"""A link on a plain socket, for `tcp://` and `ipc://` without keys."""

import contextlib
import math
import queue
import re
import select
import socket
import threading
import time

from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.zeromq import link, zmtp
from beamlock_drivers.zeromq.framing import BadMessageError, Parts

_ENDPOINT = re.compile(
    r"tcp://(?:(?P<host>\w[\w.-]{0,62})|\[(?P<ipv6>[0-9a-fA-F:.]+)\]):(?P<port>[1-9][0-9]{0,4})"
    r"|ipc://(?P<path>[ -~]{1,100})",
    re.ASCII,
)
_HANDSHAKE_TIMEOUT_S = 30  # as libzmq's
_KEEPALIVE = {
    "TCP_KEEPIDLE": link.KEEPALIVE_IDLE_S,
    "TCP_KEEPINTVL": link.KEEPALIVE_INTERVAL_S,
    "TCP_KEEPCNT": link.KEEPALIVE_PROBES,
}

Address = tuple[socket.AddressFamily, str | tuple[str, int]]


def plain_address(settings: ZmqSettings) -> Address | None:
    """None where libzmq is needed: for keys, for rarer endpoints, and to name a wrong one."""
    match = _ENDPOINT.fullmatch(settings.endpoint)
    if match is None or settings.server_key is not None:
        return None
    if match["path"]:
        return socket.AF_UNIX, re.sub("^@", "\0", match["path"])
    if (port := int(match["port"])) >> 16:
        return None
    return socket.AF_INET6 if match["ipv6"] else socket.AF_INET, (
        match["ipv6"] or match["host"],
        port,
    )


class DirectLink(link.Link):
    """A thread connects, so that a sender finds its peer before anyone reads.

    `receive` raises `zmtp.OldVersionError` for a sender that only libzmq understands.
    """

    def _start(self) -> None:
        self._connection: zmtp.Connection | None = None
        self._greeted: queue.SimpleQueue[socket.socket | None] = queue.SimpleQueue()
        self._closed = False
        self._greeting: socket.socket | None = None
        self._lock = threading.Lock()
        self._connect_in(0)

    def receive(self, deadline_s: float) -> Parts | None:
        while (connection := self._connection_by(deadline_s)) is not None:
            try:
                if parts := connection.next_message():
                    return parts
            except BadMessageError as error:
                self._on_refused_message(str(error))
            except (EOFError, zmtp.OversizeError) as ending:
                connection.socket.close()
                self._connection = None
                self._note_ending(by_sender=isinstance(ending, EOFError))
                self._connect_in(link.RETRY_S)
                continue
            wait_s = deadline_s - time.monotonic()
            if wait_s <= 0 or not self._poller.poll(math.ceil(1000 * wait_s)):
                break
        return None

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._greeting:
                with contextlib.suppress(OSError):
                    self._greeting.shutdown(socket.SHUT_RDWR)
        if not self._greeted.empty() and (peer := self._greeted.get()):
            peer.close()
        if self._connection is not None:
            self._connection.socket.close()

    def _connection_by(self, deadline_s: float) -> zmtp.Connection | None:
        if self._connection is None:
            try:
                peer = self._greeted.get(timeout=max(deadline_s - time.monotonic(), 0))
            except queue.Empty:
                return None
            if peer is None:
                raise zmtp.OldVersionError
            self._connection, self._poller = zmtp.Connection(peer), select.poll()
            self._poller.register(peer, select.POLLIN)
            self._note_connection()
        return self._connection

    def _connect_in(self, wait_s: float) -> None:
        threading.Thread(target=self._connect, args=(wait_s,), name="connect", daemon=True).start()

    def _connect(self, wait_s: float) -> None:
        address = plain_address(self._settings)
        assert address is not None
        while not self._closed:
            time.sleep(wait_s)
            wait_s = link.RETRY_S
            with contextlib.suppress(OSError), socket.socket(address[0]) as peer:
                with self._lock:
                    self._greeting = peer
                try:
                    if not self._closed and self._greet(peer, address):
                        return
                finally:
                    with self._lock:
                        self._greeting = None

    def _greet(self, peer: socket.socket, address: Address) -> bool:
        """Whether there is no need to try again."""
        family, target = address
        if family != socket.AF_UNIX:
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _KEEPALIVE.items():
                if hasattr(socket, name):
                    peer.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        peer.settimeout(link.CONNECT_TIMEOUT_S)
        try:
            peer.connect(target)
        except UnicodeError:  # a name that no resolver could know
            return False
        if family != socket.AF_UNIX and peer.getsockname() == peer.getpeername():
            return False  # With nobody on a local port, TCP may connect a socket to itself.
        peer.settimeout(_HANDSHAKE_TIMEOUT_S)
        try:
            zmtp.shake_hands(peer, self._settings.socket)
        except zmtp.OldVersionError:
            self._greeted.put(None)
            return True
        except (zmtp.HandshakeError, OSError):
            if not self._closed:
                self._note_refusal()
            return False
        with self._lock:
            if not self._closed:
                self._greeted.put(socket.socket(fileno=peer.detach()))
        return True
