"""What every taker of messages offers."""

from beamlock.messaging.messages import Message, Status


class Sink:
    """Takes messages in order."""

    def send(self, messages: list[Message]) -> None:
        raise NotImplementedError

    def before_status(self, status: Status) -> None:
        """The moment to add this sink's own counters."""

    def wants_scope(self) -> bool:
        return False
