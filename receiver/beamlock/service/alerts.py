"""Warnings that name a remedy, each at most once in a while."""

import logging

from beamlock.antennas.watch import ArrayWatch
from beamlock.config import Config
from beamlock.messaging.messages import Status
from beamlock.results import Frame
from beamlock.sequencer import Undecoded
from beamlock_drivers.throttle import ThrottledLog

log = logging.getLogger(__name__)


class Alerts:
    def __init__(self, config: Config) -> None:
        self._events = ThrottledLog(log, interval_s=10)
        self._conditions = ThrottledLog(log, interval_s=600)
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
            "cannot keep up: dropped %d frames and skipped %d samples so far; raise "
            "workers.count if cores are free, or lower the sample rate or the number of antennas",
            totals.frames_dropped - totals.frames_failed,
            totals.samples_skipped,
        )

    def undecoded(self, frame: Undecoded, totals: Status) -> None:
        if frame.why == "failed":
            self._events.warning(
                "skipped the frame at sample %d: %s; `beamlock record` can save one to report",
                frame.sample,
                frame.failure,
            )
        elif frame.why == "dropped":
            self.overloaded(totals)

    def frame(self, frame: Frame, totals: Status) -> None:
        if frame.retries_skipped:
            self._events.warning(
                "falling behind, so damaged packets get no second attempt (%d frames so far); "
                "raise workers.count if cores are free, or lower the sample rate",
                totals.retries_skipped,
            )
        if frame.clipped > 0:
            self._conditions.warning(
                "the input clips: %.1f%% of the values at sample %d are on a rail; lower the gain",
                100 * frame.clipped,
                frame.sample,
            )
        if complaint := self._array.complaint(frame, totals.uptime_s):
            log.warning("%s", complaint)
