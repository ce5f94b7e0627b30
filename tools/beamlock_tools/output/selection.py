"""A sink that gets only some of the messages."""

from msgspec.structs import replace

from beamlock.messaging.messages import Message, Status
from beamlock.messaging.sink import Sink


class Selection(Sink):
    """Passes on what is about `user`, or anyone if that is None, except the kinds `without`."""

    def __init__(self, sink: Sink, user: int | None, without: tuple[type, ...] = ()) -> None:
        self._sink, self._user, self._without = sink, user, without

    def send(self, messages: list[Message]) -> None:
        chosen = [
            replace(message, users=(self._user,))
            if isinstance(message, Status) and self._user is not None
            else message
            for message in messages
            if not isinstance(message, self._without)
            and self._user in (None, getattr(message, "user", self._user))
        ]
        if chosen:
            self._sink.send(chosen)
