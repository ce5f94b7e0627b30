"""`decode` with a cluster's workers in place of our own. The jobs and the results are the same."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import numpy as np

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock.messaging.messages import State
from beamlock.receiver import StretchReceiver
from beamlock.service.collector import Collector
from beamlock.service.engine import Engine
from beamlock.service.reporter import Reporter
from beamlock.service.scheduler import Scheduler, Segment
from beamlock.service.workers.jobs import Job, Outcome
from beamlock_drivers.opening import open_source
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import Chunk, InputError
from beamlock_tools.cluster.connection import Cluster

# A job is worth its trip over the network, and its answer stays small.
_LEAST_JOB_STRETCHES = 8
_MOST_JOB_STRETCHES = 1000
# So that the threads finish at about the same time.
_JOBS_PER_THREAD = 4

_per_thread = threading.local()


def decode_on_cluster(
    address: str, config: Config, source: SigmfSource, reporter: Reporter
) -> None:
    """`config.source` names the recording that `source` has open."""
    stretches = StretchReceiver(config)
    stretch = stretches.standard.stretch_samples
    scheduler = Scheduler(stretches, config.waveform.sample_rate_hz)
    collector = Collector(config, stretches.standard, reporter)
    dealt: deque[tuple[Segment, Job]] = deque()

    def jobs(instants: int) -> Iterator[Job]:
        has_ended = False
        while not has_ended:
            chunk = source.advance(instants)
            if isinstance(chunk, Chunk):
                reporter.count_chunk(chunk)
                scheduler.add(chunk)
            else:
                scheduler.end_stream()
                has_ended = True
            while scheduler.ready_instants:
                dealt.append(scheduler.deal(instants))
                job = dealt[-1][1]
                job.probes = reporter.wants_probe(job.own_instants)
                yield job

    mark, busy_s = (time.monotonic(), 0.0), 0.0

    def send_status(state: State) -> None:
        nonlocal mark
        before, mark = mark, (time.monotonic(), busy_s / reporter.totals.workers)
        reporter.totals.load = round(min((mark[1] - before[1]) / (mark[0] - before[0]), 1.0), 3)
        reporter.totals.lag_s = scheduler.lag_s(dealt[0] if dealt else None)
        reporter.send_status(state)

    with Cluster(address) as cluster:
        reporter.totals.workers = cluster.threads
        share = (source.total_samples or 0) // stretch // (_JOBS_PER_THREAD * cluster.threads)
        instants = stretch * min(max(share, _LEAST_JOB_STRETCHES), _MOST_JOB_STRETCHES)
        for outcome in cluster.map(partial(_run_job, config), jobs(instants)):
            collector.add(*dealt.popleft(), outcome)
            busy_s += outcome.wall_s
            reporter.flush()
            if reporter.status_due_in_s <= 0:
                send_status("searching")
    send_status("ended")


class _ReadOnDemand:
    """A recording as a store whose positions are its stored instants."""

    def __init__(self, source: SigmfSource) -> None:
        self._source = source

    def view(self, position: int, count: int) -> Samples:
        samples, done = np.empty((count, self._source.channels), np.complex64), 0
        self._source.seek(position)
        while done < count:
            chunk = self._source.read(samples[done:], 0)
            if not isinstance(chunk, Chunk):
                raise InputError("a worker of the cluster has a shorter copy of the recording")
            done += chunk.count
        return samples

    def prepare(self, position: int, count: int) -> None:
        pass

    def release(self, position: int) -> None:
        pass


def _engine(config: Config) -> Engine:
    """Loading kernels and plans takes longer than a job, so each thread keeps its own."""
    engine: Engine | None = getattr(_per_thread, "engine", None)
    # A calibration file may have changed since the last job.
    if engine is None or engine.config != config or config.array.calibration:
        engine = _per_thread.engine = Engine(config)
    return engine


def _run_job(config: Config, job: Job) -> Outcome:
    assert config.source
    source = open_source(
        config.source, channels=config.array.antennas, sample_rate_hz=config.waveform.sample_rate_hz
    )
    assert isinstance(source, SigmfSource)
    with closing(source), np.errstate(all="ignore"):
        return _engine(config).runner(_ReadOnDemand(source)).run(job)
