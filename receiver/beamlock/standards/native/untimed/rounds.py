"""Overlapping frames in turn, each with the others taken out as far as they are known."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from beamlock.config import Config
from beamlock.standards.native.acquisition.confirm import DetectedFrame
from beamlock.standards.native.untimed.residual import Residual
from beamlock.standards.native.untimed.separator import Separated, Separator

# Three rounds free nearly all that any number would.
_MOST_ROUNDS = 4
# With more error power than this, taking a frame's guesses out would add more than it removes.
_MOST_ERROR = 0.5
# A round that adds no frame and no packet, and leaves this share of every error, is the last.
_LEAST_PROGRESS = 0.85


@dataclass(slots=True)
class Turn:
    """One user's frame, as well as it is known so far."""

    found_at: int
    frame: Separated
    is_wanted: bool
    """Otherwise it is decoded only to be taken out."""


def repeats(turns: Iterable[Turn], user: int, start: int, least_gap: int) -> bool:
    """Whether that user is known to be on air then: nobody sends two frames at once."""
    return any(
        turn.frame.user == user and abs(turn.frame.lock.start - start) < least_gap for turn in turns
    )


class Rounds:
    def __init__(self, config: Config, separator: Separator) -> None:
        self._separate = separator
        self._least_gap = config.waveform.frame_samples - config.waveform.block_samples // 2

    def __call__(
        self,
        residual: Residual,
        turns: list[Turn],
        neighbours: list[DetectedFrame],
        search: Callable[[], list[DetectedFrame]],
        is_wanted: Callable[[int], bool],
    ) -> None:
        """Improve `turns` and add to them. At the end all that can be are out of `residual`.

        `search` looks for frames in the residual, and `is_wanted` judges them by their start.
        """
        for turn in _clearest_first(turns):
            self._cancel(residual, turn.frame)
        self._add(residual, turns, neighbours, lambda _: False)
        for round_ in range(_MOST_ROUNDS):
            has_gained = self._improve(residual, turns, refit=round_ > 0)
            has_gained |= self._add(residual, turns, search(), is_wanted)
            if not has_gained or all(turn.frame.passed for turn in turns if turn.is_wanted):
                break

    def _improve(self, residual: Residual, turns: list[Turn], *, refit: bool) -> bool:
        has_gained = False
        for turn in _clearest_first(turns):
            old = turn.frame
            if old.passed:
                if refit:
                    residual.cancel(old)
                continue
            if all(each.frame.passed for each in turns if each.is_wanted):
                break
            residual.restore(old)
            new = self._separate(residual.air, old.user, turn.found_at, old.lock.cfo, retries=True)
            has_gained |= new.passed or new.error_power < _LEAST_PROGRESS * old.error_power
            turn.frame = new
            self._cancel(residual, new)
        return has_gained

    def _add(
        self,
        residual: Residual,
        turns: list[Turn],
        detections: list[DetectedFrame],
        is_wanted: Callable[[int], bool],
    ) -> bool:
        count = len(turns)
        for found in detections:
            for user, cfo in found.users.items():
                if not repeats(turns, user, found.start, self._least_gap):
                    frame = self._separate(residual.air, user, found.start, cfo, retries=True)
                    turns.append(Turn(found.start, frame, is_wanted(found.start)))
                    self._cancel(residual, frame)
        return len(turns) > count

    def _cancel(self, residual: Residual, frame: Separated) -> None:
        if frame.passed or frame.error_power < _MOST_ERROR:
            residual.cancel(frame)


def _clearest_first(turns: list[Turn]) -> list[Turn]:
    return sorted(turns, key=lambda turn: (not turn.frame.passed, turn.frame.error_power))
