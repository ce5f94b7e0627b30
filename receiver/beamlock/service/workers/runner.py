"""From the samples of one job to its frames."""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile

from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.receiver import EarlyGate, StretchReceiver
from beamlock.results import Frame
from beamlock.sequencer import Undecoded
from beamlock.service.activity import has_signal
from beamlock.service.ring import Store
from beamlock.service.scope import ScopeMaker
from beamlock.service.workers.jobs import Job, Outcome
from beamlock.service.workers.window import Window
from beamlock.standards.standard import FrameSpan, Options

Announce = Callable[[int | None], None]


class JobRunner:
    """`announce` hears of each frame before it is decoded, and None while there is none."""

    def __init__(
        self,
        config: Config,
        stretches: StretchReceiver,
        scope_maker: ScopeMaker,
        store: Store,
        announce: Announce = lambda _: None,
    ) -> None:
        self._publish, self._stretches, self._scope_maker = config.publish, stretches, scope_maker
        self._standard = standard = stretches.standard
        self._announce, self._channels = announce, config.needs_channels
        most = standard.before_samples + stretches.piece_samples + standard.after_samples
        self._window = Window(store, most, config.array.antennas)

    def run(self, job: Job) -> Outcome:
        outcome, started_at = Outcome(), time.monotonic()
        early = None
        stalled = job.early == "stalled"
        # What it gives is then looked at again, and the sequencer drops the repeats.
        is_tentative = stalled and self._standard.frames_overlap
        if job.early:
            early = EarlyGate(job.end, job.taken, stalled=stalled, any_order=is_tentative)
        for start, stop in self._stretches.pieces(job.start, job.stop):
            read_at = time.thread_time()
            first, end = self._stretches.reach(start, stop, job.first_sample, job.end)
            samples = self._window.read(job, first, end)
            outcome.read_s += time.thread_time() - read_at
            reports = self._receive(job, samples, first, range(start, stop), early, outcome)
            outcome.reports += self._after_scope(job, samples, first, reports, outcome)
            if job.probes and len(samples) and not (outcome.has_signal or _has_users(outcome)):
                outcome.has_signal = has_signal(at_hand(samples))
        if job.scope == "anything" and not outcome.scope and len(samples):
            outcome.scope = self._scope_maker.measure(at_hand(samples), (), job.antenna_errors)
        if early and early.next_settled is not None and is_tentative:
            # The rest of a frame that is still on air may yet let a damaged packet through.
            outcome.reports.sort(key=lambda frame: frame.sample)
            outcome.reports = list(takewhile(_is_whole, outcome.reports))
        elif early and not is_tentative:
            outcome.taken = early.admitted
        outcome.wall_s = time.monotonic() - started_at
        return outcome

    def _receive(
        self,
        job: Job,
        samples: AnySamples,
        first_sample: int,
        piece: range,
        early: EarlyGate | None,
        outcome: Outcome,
    ) -> list[Frame]:
        symbols = self._publish.symbols or bool(job.scope and not outcome.scope)
        while True:
            gate = _Gate(job, early, self._announce)
            for_display = not self._publish.symbols
            options = Options(symbols, self._channels, job.retries, gate, for_display=for_display)
            try:
                frames = self._stretches.receive(
                    samples, first_sample, piece.start, piece.stop, options
                )
            except Exception as error:  # One odd frame must not end an unattended receiver.
                failure = f"{type(error).__name__}: {error}"
                if gate.current is not None:
                    job.failures[gate.current] = failure
                    continue
                if job.early:
                    return []
                outcome.skipped += max(min(piece.stop, job.end) - max(piece.start, first_sample), 0)
                sample = max(piece.start, first_sample)
                return [Undecoded(sample=sample, why="failed", failure=failure)]
            finally:
                gate.count_time(outcome)
            return frames + gate.undecoded

    def _after_scope(
        self,
        job: Job,
        samples: AnySamples,
        first_sample: int,
        reports: list[Frame],
        outcome: Outcome,
    ) -> list[Frame]:
        """Make the scope of the first frame heard, and drop the symbols that only it wanted."""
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


class _Gate:
    """Decides for one call of the standard which frames it decodes, and notes the others."""

    def __init__(self, job: Job, early: EarlyGate | None, announce: Announce) -> None:
        self._job, self._early, self._announce = job, early, announce
        self._opened_at = time.thread_time()
        self._found_at: float | None = None
        self.current: int | None = None
        """The frame being decoded."""
        self.undecoded: list[Frame] = []
        """A frame that gives a result after all comes first, so the sequencer drops its twin."""
        announce(None)

    def __call__(self, span: FrameSpan) -> bool:
        self._found_at = self._found_at or time.thread_time()
        self.current = span.sample if self._admits(span) else None
        self._announce(self.current)
        return self.current is not None

    def count_time(self, outcome: Outcome) -> None:
        now = time.thread_time()
        outcome.find_s += (self._found_at or now) - self._opened_at
        outcome.decode_s += now - (self._found_at or now)

    def _admits(self, span: FrameSpan) -> bool:
        job, sample = self._job, span.sample
        if sample in job.taken or (self._early and not self._early(span)):
            return False
        is_cut = span.stop > job.end
        if sample in job.failures:
            self.undecoded.append(
                Undecoded(sample=sample, why="failed", failure=job.failures[sample])
            )
        elif is_cut or not job.decodes:
            self.undecoded.append(Undecoded(sample=sample, why="cut" if is_cut else "dropped"))
        return job.decodes and sample not in job.failures


def _has_users(outcome: Outcome) -> bool:
    return any(frame.users for frame in outcome.reports)


def _is_whole(frame: Frame) -> bool:
    return all(user.crc_ok for user in frame.users)
