"""From the samples of one job to its frames."""

import time
from bisect import bisect_left
from dataclasses import replace

from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.receiver import EarlyGate, StretchReceiver
from beamlock.results import Frame
from beamlock.service.activity import has_signal
from beamlock.service.deadline import Deadline
from beamlock.service.ring import Store
from beamlock.service.scope import ScopeMaker
from beamlock.service.workers.gate import Announce, Gate
from beamlock.service.workers.jobs import Failures, Job, Outcome, Task, with_failure
from beamlock.service.workers.window import Window
from beamlock.standards.standard import Options

# Samples that break the search are narrowed down to this share of what it reads, in 16 trials.
_FAULT_PARTS = 256


class JobRunner:
    """Runs jobs, one at a time. `announce` hears of each task before it begins.

    Without a `deadline`, no clock bears on what a job gives.
    """

    def __init__(
        self,
        config: Config,
        stretches: StretchReceiver,
        scope_maker: ScopeMaker,
        store: Store,
        announce: Announce,
        deadline: Deadline | None,
    ) -> None:
        self._publish, self._stretches, self._scope_maker = config.publish, stretches, scope_maker
        self._standard = standard = stretches.standard
        self._announce, self._deadline, self._channels = announce, deadline, config.needs_channels
        most = standard.before_samples + stretches.piece_samples + standard.after_samples
        self._window = Window(store, most, config.array.antennas)

    def run(self, job: Job) -> Outcome:
        self._job, self._outcome, self._taken_at = job, Outcome(), time.monotonic()
        outcome, is_stalled = self._outcome, job.early == "stalled"
        early = self._early = EarlyGate(job.end, job.taken, is_stalled) if job.early else None
        for start, stop in self._stretches.pieces(job.start, job.stop):
            read_at = time.thread_time()
            first, end = self._stretches.reach(start, stop, job.first_sample, job.end)
            samples = self._window.read(job, first, end)
            outcome.read_s += time.thread_time() - read_at
            reports, length = [], self._standard.stretch_samples
            for low in range(start, stop, length):
                reports += self._receive(samples, first, range(low, low + length))
            self._announce(None)
            outcome.reports += self._after_scope(samples, first, reports)
            is_heard = any(frame.users for frame in outcome.reports) if job.probes else True
            if len(samples) and not (outcome.has_signal or is_heard):
                outcome.has_signal = has_signal(at_hand(samples))
        if job.scope == "anything" and not outcome.scope and len(samples):
            outcome.scope = self._scope_maker.measure(at_hand(samples), (), job.antenna_errors)
        if early:
            outcome.reports, outcome.taken = early.due(outcome.reports, self._standard)
            outcome.reported_until = early.horizon
            if is_stalled and self._standard.frames_overlap:
                # More samples may show more, so all is looked at again. Repeats are dropped.
                outcome.taken, outcome.failures, outcome.retries_skipped = [], {}, 0
        outcome.wall_s = time.monotonic() - self._taken_at
        return outcome

    def _has_time(self) -> bool:
        if self._deadline is None:
            return True
        return not self._job.is_resent and self._deadline.allows(self._job.ready_at, self._taken_at)

    def _receive(self, samples: AnySamples, first_sample: int, stretch: range) -> list[Frame]:
        """The stretch's reports. One odd frame or sample must not end an unattended receiver."""
        job, outcome, search = self._job, self._outcome, Task("search", stretch.start)
        result = job.failures.get(search) or self._try(job, samples, first_sample, stretch)
        if not isinstance(result, str):
            frames, gate = result
            outcome.failures |= gate.barred
            outcome.retries_skipped += gate.retries_skipped
            return frames
        if self._early:  # The job that gets the whole stretch will see to it.
            self._early.hold_from(stretch.start)
            return []
        reports: list[Frame] = []
        lost = stretch
        if search not in job.failures:
            reports, lost = self._around_fault(samples, first_sample, stretch)
        outcome.failures[search] = result
        outcome.skipped += job.instants_within(lost.start, lost.stop)
        return reports

    def _try(
        self, job: Job, samples: AnySamples, first_sample: int, stretch: range
    ) -> tuple[list[Frame], Gate] | str:
        """The reports and the gate that they passed, or else what went wrong in the search."""
        is_shown = self._publish.symbols
        symbols = is_shown or bool(job.scope and not self._outcome.scope)
        raised: Failures = {}
        while True:
            failures = job.failures | raised
            gate = Gate(job, stretch, failures, self._early, self._has_time, self._announce)
            options = Options(
                symbols,
                self._channels,
                admit=gate.admit,
                for_display=not is_shown,
                may_retry=gate.may_retry,
                working_on=gate.working_on,
            )
            try:
                frames = self._stretches.receive(
                    samples, first_sample, stretch.start, stretch.stop, options
                )
                # A frame that gives a result after all comes first, so its twin is dropped.
                return frames + gate.undecoded, gate
            except Exception as error:
                what = f"{type(error).__name__}: {error}"
                if gate.task.kind == "search":
                    return what
                raised = with_failure(raised, gate.task, what)
            finally:
                gate.count_time(self._outcome)

    def _around_fault(
        self, samples: AnySamples, first_sample: int, stretch: range
    ) -> tuple[list[Frame], range]:
        """Treat the samples that break the search as a gap. Returns the reports and the gap."""
        first, end = self._stretches.reach(
            stretch.start, stretch.stop, first_sample, first_sample + len(samples)
        )

        def between(low: int, high: int) -> list[Frame] | None:
            part = samples[low - first_sample : high - first_sample]
            result = self._try(replace(self._job, end=high), part, low, stretch)
            return None if isinstance(result, str) else result[0]

        cuts = [*range(first, end, (end - first) // _FAULT_PARTS + 1), end]
        low = cuts[bisect_left(cuts, True, key=lambda cut: between(first, cut) is None) - 1]
        high = cuts[bisect_left(cuts, True, key=lambda cut: between(cut, end) is not None)]
        reports = (between(first, low) or []) + (between(high, end) or [])
        return reports, range(max(low, stretch.start), min(high, stretch.stop))

    def _after_scope(
        self, samples: AnySamples, first_sample: int, reports: list[Frame]
    ) -> list[Frame]:
        """Make the scope of the first frame heard, and drop the symbols that only it wanted."""
        job, outcome = self._job, self._outcome
        if not job.scope or outcome.scope:
            return reports
        if frame := next((frame for frame in reports if frame.users), None):
            on_air = samples[max(frame.sample - first_sample, 0) :][: self._standard.notice_samples]
            outcome.scope = self._scope_maker.measure(
                at_hand(on_air), frame.users, job.antenna_errors
            )
        if self._publish.symbols:
            return reports
        return [
            replace(frame, users=tuple(replace(user, symbols=None) for user in frame.users))
            for frame in reports
        ]
