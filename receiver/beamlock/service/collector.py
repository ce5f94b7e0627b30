"""From the outcomes of jobs, in the order dealt, to the reporter."""

from beamlock.config import Config
from beamlock.results import Frame
from beamlock.sequencer import Sequencer
from beamlock.service.reporter import Reporter
from beamlock.service.scheduler import Run
from beamlock.service.workers.jobs import Job, Outcome
from beamlock.standards.standard import Standard


class Collector:
    def __init__(self, config: Config, standard: Standard, reporter: Reporter) -> None:
        self._sample_rate_hz, self._reporter = config.waveform.sample_rate_hz, reporter
        self.sequencer = Sequencer(config, standard)
        self._run: Run | None = None
        self.busy_s = 0.0
        """The time that all jobs so far have taken."""

    def add(self, run: Run, job: Job, outcome: Outcome) -> None:
        sequencer, reporter = self.sequencer, self._reporter
        if run is not self._run:
            self._run = run
            if run.is_restart:
                sequencer.restart()
        while run.coherence_losses and run.coherence_losses[0] < job.stop:
            sequencer.lose_coherence(run.coherence_losses.popleft())
        if outcome.taken:
            run.taken |= frozenset(outcome.taken)
        done_until = None if job.early == "stalled" else job.start if job.early else job.stop
        self._report(run, sequencer.add(outcome.reports, done_until, settled=bool(job.early)))
        if run.has_ended and job.stop >= run.end and not job.early:
            self._report(run, sequencer.end_run())
        run.forget(job.first_sample)
        if outcome.has_signal:
            reporter.count_signal()
        if outcome.skipped:
            reporter.count_skipped(outcome.skipped)
        seconds = reporter.totals.seconds
        seconds["read"] += outcome.read_s
        seconds["find"] += outcome.find_s
        seconds["decode"] += outcome.decode_s
        self.busy_s += outcome.wall_s
        if reference := sequencer.reference:
            totals, age_s = reporter.totals, reference.age_s(min(job.stop, job.end))
            totals.calibrated, totals.calibration_age_s = age_s is not None, age_s
            totals.phase_jumps = reference.phase_jumps

    def _report(self, run: Run, frames: list[Frame]) -> None:
        for frame in frames:
            self._reporter.add_frame(frame, run.time_ns(int(frame.sample), self._sample_rate_hz))
