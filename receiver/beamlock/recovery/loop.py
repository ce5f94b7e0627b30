"""The one loop that makes further attempts at a frame, and the budget that bounds it.

Work is counted in passes: a pass is about what a first attempt costs. No clock is read, so a
recording gives the same on any machine.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

# What a frame may spend at `sync.effort` = 1. More wins next to nothing in any scene.
_PASSES_A_FRAME = 60.0
# A remedy that adds no packet, and fewer bits than this for each that fails, has changed nothing.
_LEAST_GAIN_BITS = 0.03


class Merit(NamedTuple):
    """How good a state is. Packets count first."""

    packets: int
    capacity_bits: float
    """Σ log₂(1 + SINR) over the users: what a carrier could hold."""


class Recoverable(Protocol):
    """The best that has been made of a frame, or of frames that overlap."""

    @property
    def merit(self) -> Merit: ...

    @property
    def failures(self) -> int:
        """How many packets are wanted, and may yet be won. At 0 the loop ends."""


State = TypeVar("State", bound=Recoverable)


@dataclass(frozen=True)
class Remedy(Generic[State]):
    """One kind of further attempt. It calls neither another remedy nor the loop."""

    name: str
    """Its key in the status's `remedies`."""
    passes: float
    """What it costs."""
    sign: Callable[[State], Any]
    """A cheap look for the fault that it mends: None or False, or else what it has seen."""
    apply: Callable[[State, Any], State]
    """From a state and its sign to another. It may change a state, but must lose no packet."""
    most_tries: float = math.inf
    """For one that gives the same again, however much better the state has become."""
    is_repeatable: bool = False
    """Its sign never shows the same fault twice, so all signs are worth another look after it."""


@dataclass
class Budget:
    """What a frame, or frames that overlap, may still spend, and what came of the rest."""

    passes: float
    may_retry: Callable[[], bool] = lambda: True
    """Asked before each attempt. A live daemon says no when it has no time."""
    tally: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each remedy: how often it was tried, and how many packets it won."""
    was_refused: bool = False

    @classmethod
    def for_frames(cls, count: int, effort: float, may_retry: Callable[[], bool]) -> Self:
        """The pooled allowance of so many frames."""
        return cls(_PASSES_A_FRAME * effort * count, may_retry)

    def count(self, remedy: str, won: int) -> None:
        tried_before, won_before = self.tally.get(remedy, (0, 0))
        self.tally[remedy] = tried_before + 1, won_before + won


def recover(state: State, remedies: Sequence[Remedy[State]], budget: Budget) -> State:
    """Apply the first remedy whose sign shows, keep the better state, and so on.

    A remedy is tried again only on a state that has become clearly better.
    """
    untried, tries = list(remedies), Counter[str]()
    while state.failures and untried and not budget.was_refused:
        remedy = untried.pop(0)
        if remedy.passes > budget.passes or (sign := remedy.sign(state)) is None or sign is False:
            continue
        if not budget.may_retry():
            budget.was_refused = True
            break
        budget.passes -= remedy.passes
        tries[remedy.name] += 1
        (packets, bits), failures = state.merit, state.failures
        attempt = remedy.apply(state, sign)
        budget.count(remedy.name, max(attempt.merit.packets - packets, 0))
        if attempt.merit > (packets, bits):
            state = attempt
        if remedy.is_repeatable or attempt.merit > (packets, bits + _LEAST_GAIN_BITS * failures):
            untried = [each for each in remedies if tries[each.name] < each.most_tries]
    return state
