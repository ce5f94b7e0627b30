"""From what the stretches report to one stream of frames: each once, and in order."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal

from beamlock.antennas.locator import ReferenceUser
from beamlock.config import Config
from beamlock.results import Frame, UserResult
from beamlock.standards.standard import Standard


@dataclass(frozen=True, kw_only=True)
class Undecoded(Frame):
    """Keeps the place of a frame that was found, but that gave no result."""

    users: tuple[UserResult, ...] = ()
    why: Literal["cut", "dropped", "failed"]
    """The stream broke off in it; there was no time for it; or decoding it went wrong."""
    failure: str = ""


class Sequencer:
    """The one place that sees every frame in order, so state that lasts over frames lives here.

    Of two reports of a user, the first counts. So the result does not depend on how the
    stretches were shared out.
    """

    def __init__(self, config: Config, standard: Standard) -> None:
        self.standard, self._array = standard, config.array
        self.reference = None if config.array.reference_user is None else ReferenceUser(config)
        self._reports: dict[int, list[Frame]] = {}
        """Those that a stretch yet to come may repeat, by `sample // same_frame_samples`."""
        self._held: list[Frame] = []
        self._coherence_losses: deque[int] = deque()

    def add(
        self, frames: Sequence[Frame], done_until: int | None, *, settled: bool = False
    ) -> list[Frame]:
        """Take reports in the order of their stretches, and return the frames that are now due.

        No stretch before `done_until` will report again. None holds nothing back for order's sake.
        If the frames are `settled`, no earlier one can turn up either.
        """
        reach = self.standard.same_frame_samples
        for report in frames:
            if frame := self._news_in(report):
                self._reports.setdefault(frame.sample // reach, []).append(frame)
                self._held.append(frame)
        if done_until is None:
            return self._release(math.inf)
        # A report may lie `reach` before its stretch, and its twin as far before that.
        oldest = done_until // reach - 3
        self._reports = {key: kept for key, kept in self._reports.items() if key >= oldest}
        certain = [frame.sample + 1 for frame in frames if settled]
        overlap = self.standard.frames_overlap
        due = self._release(max([done_until - reach, *certain]) if overlap else math.inf)
        self._pass_losses(done_until - reach)
        return due

    def reconfigure(self, config: Config, standard: Standard) -> None:
        """What the reference user has shown stays, unless the array is now another."""
        self.standard = standard
        if config.array != self._array:
            self._array = config.array
            self.reference = None if config.array.reference_user is None else ReferenceUser(config)

    def lose_coherence(self, sample: int) -> None:
        """From this sample on, the antennas' phases may differ from before."""
        self._coherence_losses.append(sample)

    def end_segment(self) -> list[Frame]:
        """The stream breaks off here. Returns the frames that were held back."""
        frames = self._release(math.inf)
        self._reports.clear()
        self._pass_losses(math.inf)
        return frames

    def restart(self) -> None:
        """Forget what was learnt about the array: another stream begins, or it was retuned."""
        if self.reference:
            self.reference.forget()

    def _news_in(self, report: Frame) -> Frame | None:
        """`report` without what has been reported before."""
        reach = self.standard.same_frame_samples
        key = report.sample // reach
        twins = [
            earlier
            for near in (key - 1, key, key + 1)
            for earlier in self._reports.get(near, ())
            if abs(earlier.sample - report.sample) <= reach
        ]
        if not twins:
            return report
        is_known = [isinstance(twin, Undecoded) or bool(twin.users) for twin in twins]
        if any(is_known) and not self.standard.frames_overlap:
            return None
        if isinstance(report, Undecoded):
            return None if any(is_known) else report
        heard = {user.user for twin in twins for user in twin.users}
        users = tuple(user for user in report.users if user.user not in heard)
        return replace(report, users=users) if users else None

    def _release(self, before: float) -> list[Frame]:
        self._held.sort(key=attrgetter("sample"))
        due = [frame for frame in self._held if frame.sample < before]
        del self._held[: len(due)]
        return [self._in_order(frame) for frame in due]

    def _in_order(self, frame: Frame) -> Frame:
        self._pass_losses(frame.sample + self.standard.same_frame_samples)
        return self.reference(frame) if self.reference else frame

    def _pass_losses(self, sample: float) -> None:
        while self._coherence_losses and self._coherence_losses[0] <= sample:
            self._coherence_losses.popleft()
            self.restart()
