"""What a connection to a sender offers, and what its two kinds share."""

import logging
from collections.abc import Callable

from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.throttle import ThrottledLog
from beamlock_drivers.zeromq.framing import MAX_MESSAGE_BYTES, Parts

_log = logging.getLogger(__name__)

RETRY_S = 0.05
CONNECT_TIMEOUT_S = 3
# A sender whose machine has gone is noticed after 11 s. ZeroMQ's heartbeats would queue behind the
# samples, and cut off a reader that waits.
KEEPALIVE_IDLE_S, KEEPALIVE_INTERVAL_S, KEEPALIVE_PROBES = 5, 2, 3


class Link:
    """Knows whether its sender is there, and reconnects."""

    def __init__(
        self,
        settings: ZmqSettings,
        *,
        on_new_sender: Callable[[], None],
        on_refused_message: Callable[[str], None],
    ) -> None:
        self.connected = False
        self.connections = 0
        self._settings = settings
        self._on_new_sender = on_new_sender
        self._on_refused_message = on_refused_message
        self._refusals = ThrottledLog(_log, interval_s=30)
        self._start()

    def receive(self, deadline_s: float) -> Parts | None:
        """The next message, if one comes by `deadline_s` on the monotonic clock."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _start(self) -> None:
        raise NotImplementedError

    def _note_connection(self) -> None:
        self.connected = True
        self.connections += 1
        _log.info("connected to the sender at %s", self._settings.endpoint)

    def _note_ending(self, *, by_sender: bool) -> None:
        self.connected = False
        self._on_new_sender()
        if by_sender:
            _log.info("the sender at %s has gone; waiting for it", self._settings.endpoint)
        else:
            self._on_refused_message(
                f"it is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB, or is not ZeroMQ"
            )

    def _note_refusal(self) -> None:
        wanted = "PUB" if self._settings.socket == "sub" else "PUSH"
        self._refusals.warning(
            f"{self._settings.endpoint} answers, but the handshake fails: check that it is a "
            f"{wanted} socket, and that both ends have matching CurveZMQ keys or none"
        )
