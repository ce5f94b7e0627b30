"""Warnings that name a remedy, each at most once in a while."""

import logging
from collections import Counter

from beamlock.antennas.watch import ArrayWatch
from beamlock.config import Config
from beamlock.messaging.messages import Status
from beamlock.results import Frame, UserResult
from beamlock.service.workers.jobs import Task
from beamlock_drivers.throttle import ThrottledLog

log = logging.getLogger(__name__)

_LEFT_OUT = {
    "search": "the search failed in the stretch from sample",
    "frame": "skipped the frame at sample",
    "remedy": "further attempts failed on the frame at sample",
}
# A user keeps failing if so many of so many frames do: 1 in 2.7 million, if a tenth fail by chance.
_FAILING, _JUDGED_FRAMES = 8, 10


class Alerts:
    """The daemon's warnings about its stream, its load and its users."""

    def __init__(self, config: Config) -> None:
        self._events = ThrottledLog(log, interval_s=10)
        self._conditions = ThrottledLog(log, interval_s=600)
        self._users = ThrottledLog(log, interval_s=60)
        self._heard: Counter[int] = Counter()
        self._failed: Counter[int] = Counter()
        self._array = ArrayWatch(config)

    def lost(self, instants: int, at_sample: int, totals: Status, *, live: bool) -> None:
        self._events.warning(
            "lost %d samples at sample %d, and any frame that they touch (gaps so far: %d)%s",
            instants,
            at_sample,
            totals.gaps,
            "; if this machine is too busy to take them, lower the sample rate" * live,
        )

    def overloaded(self, totals: Status) -> None:
        self._events.warning(
            "cannot keep up: skipped %d samples so far, with the frames in them; raise "
            "workers.count if cores are free, or lower the sample rate or the number of antennas",
            totals.samples_skipped,
        )

    def failed(self, task: Task, what: str) -> None:
        template = f"{_LEFT_OUT[task.kind]} %d: %s; `beamlock record` can save one to report"
        self._events.warning(template, task.sample, what)

    def hurried(self, totals: Status) -> None:
        self._users.warning(
            "no time for some further attempts at damaged packets (%d so far); mend their "
            "sender, or raise workers.count or workers.deadline_ms",
            totals.retries_skipped,
        )

    def frame(self, frame: Frame, totals: Status) -> None:
        for user in frame.users:
            self._judge(user)
        if frame.clipped > 0:
            self._conditions.warning(
                "the input clips: %.1f%% of the values at sample %d are on a rail; lower the gain",
                100 * frame.clipped,
                frame.sample,
            )
        if complaint := self._array.complaint(frame, totals.uptime_s):
            log.warning("%s", complaint)

    def _judge(self, result: UserResult) -> None:
        user = result.user
        self._heard[user] += 1
        self._failed[user] += not result.crc_ok
        if self._heard[user] < _JUDGED_FRAMES:
            return
        del self._heard[user]
        if (failed := self._failed.pop(user)) >= _FAILING:
            # Each user's template is throttled apart.
            self._users.warning(
                f"user {user} keeps failing: %d of its last %d frames%s; check that it sends as "
                "configured, and is neither too weak nor moving too fast, or run `beamlock doctor`",
                failed,
                _JUDGED_FRAMES,
                "" if result.snr_db is None else f", at an SNR of {result.snr_db:.0f} dB",
            )
