"""What was sent against what came out."""

import statistics
from collections import Counter, deque
from dataclasses import dataclass

import msgspec

from beamlock import Packet, Status

_MOST_MEMORY_GROWTH = 1.1


@dataclass(frozen=True, slots=True)
class SentFrame:
    """A frame on its way to the daemon, with the packets that must come of it."""

    sample: int
    payloads: dict[int, bytes]
    damaged: bool
    """A fault spoilt or removed some of its samples, so it need not arrive."""
    shift: int = 0
    """How far a gap moved its later samples. If only its prefix was cut, it arrives there."""


class Report(msgspec.Struct):
    """The outcome of a soak test. It passed if there are no `problems`."""

    frames_sent: int
    frames_delivered: int
    frames_lost_to_faults: int
    frames_unaccounted: int
    faults: dict[str, int]
    counters: dict[str, tuple[int, int]]
    """For each of the daemon's counters: what it should be, and what it is."""
    early_memory_mb: float
    late_memory_mb: float
    seconds: float
    problems: list[str]
    v: int = 1

    def describe(self) -> str:
        faults = ", ".join(f"{count} {name}" for name, count in sorted(self.faults.items()))
        lines = [
            f"{self.frames_sent:,} frames sent in {self.seconds:.0f} s through: {faults}",
            f"  {self.frames_delivered:,} delivered whole, once and in order",
            f"  {self.frames_lost_to_faults:,} lost to a fault that cut or spoilt their samples",
            f"  {self.frames_unaccounted:,} unaccounted for",
            *(
                f"{name}: {counted:,} counted, {expected:,} expected"
                for name, (expected, counted) in self.counters.items()
            ),
            f"memory: {self.early_memory_mb:.0f} MB early, {self.late_memory_mb:.0f} MB late",
            *(self.problems or ["passed"]),
        ]
        return "\n".join(lines)


class Audit:
    """Matches packets to the frames sent, and keeps what each counter should read."""

    def __init__(self, tolerance_samples: int) -> None:
        self._tolerance = tolerance_samples
        self._in_flight: deque[SentFrame] = deque()
        self._users_arrived: set[int] = set()
        self._frames: Counter[str] = Counter()
        self._strays = 0
        self.faults: Counter[str] = Counter()
        self.expected = dict.fromkeys(
            ("samples", "samples_lost", "restarts", "bad_messages", "frames_dropped", "reloads"), 0
        )
        self.memory_bytes: list[int] = []

    @property
    def in_flight(self) -> int:
        return len(self._in_flight)

    def add_sent(self, frame: SentFrame) -> None:
        self._in_flight.append(frame)

    def add_packet(self, packet: Packet) -> None:
        """A repeated, late or wrong packet matches no frame that is still awaited."""
        for skipped, frame in enumerate(self._in_flight):
            late = packet.sample - frame.sample
            if (
                min(abs(late), abs(late - frame.shift)) <= self._tolerance
                and frame.payloads.get(packet.user) == packet.payload
                and (skipped or packet.user not in self._users_arrived)
            ):
                break
        else:
            self._strays += 1
            return
        for _ in range(skipped):
            self._settle_oldest()
        self._users_arrived.add(packet.user)

    def report(self, status: Status, seconds: float) -> Report:
        while self._in_flight:
            self._settle_oldest()
        counters = {name: (n, getattr(status, name)) for name, n in self.expected.items()}
        problems = [
            f"{name} is {counted}, not {expected}"
            for name, (expected, counted) in counters.items()
            if counted != expected
        ]
        if self._frames["unaccounted"]:
            problems.append(f"{self._frames['unaccounted']} undamaged frames did not arrive")
        if self._strays:
            problems.append(f"{self._strays} packets were wrong, repeated or out of order")
        # The first fifth is left out, because queues and caches fill in it.
        fifth = max(1, len(self.memory_bytes) // 5)
        early = statistics.median(self.memory_bytes[fifth : 2 * fifth]) / 1e6
        late = statistics.median(self.memory_bytes[-fifth:]) / 1e6
        if late > _MOST_MEMORY_GROWTH * early:
            problems.append(f"memory grew from {early:.0f} to {late:.0f} MB")
        return Report(
            frames_sent=self._frames.total(),
            frames_delivered=self._frames["delivered"],
            frames_lost_to_faults=self._frames["damaged"],
            frames_unaccounted=self._frames["unaccounted"],
            faults=dict(self.faults),
            counters=counters,
            early_memory_mb=early,
            late_memory_mb=late,
            seconds=seconds,
            problems=problems,
        )

    def _settle_oldest(self) -> None:
        frame = self._in_flight.popleft()
        whole = self._users_arrived == frame.payloads.keys()
        self._frames["delivered" if whole else "damaged" if frame.damaged else "unaccounted"] += 1
        self._users_arrived = set()
