"""From the outcomes of jobs, in the order dealt, to the reporter."""

from dataclasses import replace

from beamlock.config import Config
from beamlock.results import Frame
from beamlock.sequencer import Sequencer, Undecoded
from beamlock.service.reporter import Reporter
from beamlock.service.scheduler import Segment
from beamlock.service.workers.jobs import Job, Outcome
from beamlock.standards.standard import Standard


class Collector:
    """Puts outcomes through the sequencer, and adds their frames and counts to the totals."""

    def __init__(self, config: Config, standard: Standard, reporter: Reporter) -> None:
        self._sample_rate_hz, self._reporter = config.waveform.sample_rate_hz, reporter
        self.sequencer = Sequencer(config, standard)
        self._segment: Segment | None = None

    def add(self, segment: Segment, job: Job, outcome: Outcome) -> None:
        sequencer, reporter = self.sequencer, self._reporter
        if segment is not self._segment:
            self._segment = segment
            if segment.is_restart:
                sequencer.restart()
        while segment.coherence_losses and segment.coherence_losses[0] < job.stop:
            sequencer.lose_coherence(segment.coherence_losses.popleft())
        if job.early:
            segment.taken |= frozenset(outcome.taken)
            segment.reported_until = outcome.reported_until
        done_until = None if job.early == "stalled" else job.start if job.early else job.stop
        self._report(segment, sequencer.add(outcome.reports, done_until, settled=bool(job.early)))
        if segment.has_ended and job.stop >= segment.end and not job.early:
            self._report(segment, sequencer.end_segment())
        segment.forget(job.first_sample)
        if outcome.has_signal:
            reporter.count_signal()
        reporter.totals.samples_skipped += outcome.skipped
        if outcome.retries_skipped:
            reporter.count_retries_skipped(outcome.retries_skipped)
        for task, what in outcome.failures.items():
            reporter.count_failure(task, what)
        seconds = reporter.totals.seconds
        seconds["read"] += outcome.read_s
        seconds["find"] += outcome.find_s
        seconds["decode"] += outcome.decode_s
        if reference := sequencer.reference:
            totals, age_s = reporter.totals, reference.age_s(min(job.stop, job.end))
            totals.calibrated, totals.calibration_age_s = age_s is not None, age_s
            totals.phase_jumps = reference.phase_jumps

    def _report(self, segment: Segment, frames: list[Frame]) -> None:
        for frame in frames:
            if segment.ends_in_overload and isinstance(frame, Undecoded) and frame.why == "cut":
                frame = replace(frame, why="dropped")
            self._reporter.add_frame(
                frame, segment.time_ns(int(frame.sample), self._sample_rate_hz)
            )
