"""What it costs when something fails to decode."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from beamlock_tools.bench.counted import CountedDecoding
from beamlock_tools.bench.figures import Figure, Target, rounded
from beamlock_tools.bench.session import LEAST_DELIVERED_LIVE, Session, seconds_per_call
from beamlock_tools.bench.trouble_scenes import Pair, trouble_scenes

TARGETS = {
    "wrong modulation": Target(5, aim=2),
    "wrong modulation, untimed": Target(5, aim=2),
    "one user too fast": Target(8, aim=3),
    "some CRCs fail": Target(8, aim=3),
    "802.11, one unlisted": Target(10, aim=4),
    "802.11, four unlisted": Target(20, aim=4),
    "802.11, tone": Target(5, aim=2),
    "802.11, loud Bluetooth": Target(20, aim=4),
}
# The scenes are many, so each gets few and short turns.
_MOST_TURNS = 3
_TURNS_PER_RUN = 30


@dataclass(frozen=True)
class _PairCost:
    """One pair's ratio of processor times, and its counts of packets."""

    ratio: float
    frame_s: float
    sent: int
    delivered: int
    delivered_clean: int
    good_sent: int
    good_delivered: int


def troubles(session: Session) -> Iterator[Figure]:
    """`Receiver.decode` in processor time, over the same air without the trouble, in turns. Good
    senders have no fault of their own, and several antennas to part them from the trouble; a row
    that loses over 10% of their packets, or of the clean air's, meets no target"""
    for name, pairs in trouble_scenes().items():
        session.say(f"troubles: {name}")
        yield measure_trouble(session, name, pairs, TARGETS[name])


def measure_trouble(session: Session, name: str, pairs: Sequence[Pair], target: Target) -> Figure:
    """The worst ratio among the pairs, with their median in the note."""
    outcomes = [_measure_pair(session, pair) for pair in pairs]
    worst = max(outcomes, key=lambda outcome: outcome.ratio)
    typical = median(outcome.ratio for outcome in outcomes)
    sent, delivered, clean, good_sent, good = (
        sum(getattr(outcome, count) for outcome in outcomes)
        for count in ("sent", "delivered", "delivered_clean", "good_sent", "good_delivered")
    )
    notes = [f"median {rounded(typical)}", f"the worst {rounded(1e3 * worst.frame_s)} ms a frame"]
    notes += [f"{good} of the good senders' {good_sent} packets"] * bool(good_sent)
    notes += [f"in all {delivered} of {sent}, and {clean} in clean air"]
    details = {
        "median_ratio": typical,
        "packets_sent": sent,
        "packets_delivered": delivered,
        "clean_packets_delivered": clean,
        "good_packets_sent": good_sent,
        "good_packets_delivered": good,
    }
    is_sound = good >= LEAST_DELIVERED_LIVE * good_sent and clean >= LEAST_DELIVERED_LIVE * sent
    figure = Figure(name, f"worst of {len(pairs)}", worst.ratio, "x", "; ".join(notes))
    figure.details = details
    return figure.against(target, sound=is_sound and delivered > 0)


def _measure_pair(session: Session, pair: Pair) -> _PairCost:
    # Counting their packets also loads the kernels, which must not be timed.
    troubled, clean = map(CountedDecoding, pair)
    turn_s = session.effort.run_s / _TURNS_PER_RUN
    turns = [
        [seconds_per_call(each.run, turn_s) for each in (troubled, clean)]
        for _ in range(min(session.effort.repeats, _MOST_TURNS))
    ]
    troubled_s, clean_s = map(min, zip(*turns, strict=True))
    unchanged = [sender.id for sender in pair.clean.senders if sender in pair.troubled.senders]
    good = unchanged if pair.clean.config.array.antennas > 1 else []
    return _PairCost(
        ratio=troubled_s / clean_s,
        frame_s=troubled_s / (pair.troubled.frames or 1),
        sent=troubled.sent.total(),
        delivered=troubled.delivered.total(),
        delivered_clean=clean.delivered.total(),
        good_sent=sum(troubled.sent[user] for user in good),
        good_delivered=sum(troubled.delivered[user] for user in good),
    )
