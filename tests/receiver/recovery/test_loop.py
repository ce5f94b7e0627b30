from typing import NamedTuple

from beamlock.recovery.loop import Budget, Merit, Remedy, recover


class State(NamedTuple):
    packets: int = 0
    bits: float = 0.0

    @property
    def merit(self):
        return Merit(self.packets, self.bits)

    @property
    def failures(self):
        return 3 - self.packets


def remedy(name, packets=0, bits=0.0, passes=1, shows=True, **more):
    def apply(state, _):
        return State(state.packets + packets, state.bits + bits)

    return Remedy(name, passes, lambda _: shows, apply, **more)


def test_it_stops_at_the_last_packet_and_counts_who_won():
    budget = Budget(100)
    remedies = [remedy("unseen", 1, shows=None), remedy("harm", -1), remedy("help", 1)]
    assert recover(State(), remedies, budget) == State(3)
    assert budget.tally == {"harm": (3, 0), "help": (3, 3)}
    assert (budget.passes, budget.was_refused) == (94, False)


def test_a_remedy_that_changes_next_to_nothing_is_kept_but_not_repeated():
    budget = Budget(100)
    assert recover(State(), [remedy("little", bits=0.01)], budget) == State(0, 0.01)
    assert budget.tally == {"little": (1, 0)}


def test_progress_without_end_stops_at_the_budget_or_the_remedys_own_limit():
    budget = Budget(10)
    remedies = [remedy("twice", bits=1, most_tries=2), remedy("dear", bits=1, passes=3)]
    assert recover(State(), remedies, budget) == State(0, 4)
    assert (budget.tally, budget.was_refused) == ({"twice": (2, 0), "dear": (2, 0)}, False)


def test_only_an_attempt_that_would_have_been_made_counts_as_refused():
    for passes, shows, is_refused in ((9, True, True), (0, True, False), (9, False, False)):
        budget = Budget(passes, may_retry=lambda: False)
        assert recover(State(), [remedy("help", 1, shows=shows)], budget) == State()
        assert (budget.tally, budget.was_refused) == ({}, is_refused)
