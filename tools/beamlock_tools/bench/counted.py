"""A scene that can be decoded again and again, with what it gives held against the truth."""

from collections import Counter

from beamlock import Frame, Receiver
from beamlock_tools.simulator import Scene, Simulation


class CountedDecoding:
    """A scene's samples and their receiver, and the configured users' packets, counted by user."""

    def __init__(self, scene: Scene) -> None:
        self._samples, truths = Simulation(scene).capture()
        self._receiver = Receiver(scene.config)
        self._frames = frames = self.run()
        listed = {user.id for user in scene.config.users}
        sent = {(u.user, u.payload) for truth in truths for u in truth.users if u.user in listed}
        got = {(u.user, packet) for f in frames for u in f.users for _, packet in u.packets}
        self.sent = Counter(user for user, _ in sent)
        self.delivered = Counter(user for user, _ in sent & got)

    def run(self) -> list[Frame]:
        return self._receiver.decode(self._samples)

    def remedy(self, name: str) -> tuple[int, int]:
        """How often it was tried, and the packets that it won."""
        counts = [frame.remedies.get(name, (0, 0)) for frame in self._frames]
        return sum(tried for tried, _ in counts), sum(won for _, won in counts)
