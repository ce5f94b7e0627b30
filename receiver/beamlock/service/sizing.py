"""How many workers, how large a job and how long a ring."""

from dataclasses import dataclass, replace

from beamlock.config import Config
from beamlock.cores import core_count
from beamlock.standards.standard import Standard

# Handing a job over costs the scheduler about what one FFT over a quarter of this does.
_LEAST_JOB_ANTENNA_SAMPLES = 1 << 18
# Larger jobs would push the ring out of the cache, which a recording read in place cannot do.
_JOB_ANTENNA_SAMPLES = 1 << 20
_IN_PLACE_JOB_ANTENNA_SAMPLES = 1 << 23
# A job's margin is read twice, so a full job is several times as long as it.
_JOB_TO_MARGIN = 4
# Each worker has a job in hand and one waiting, while a third is being read.
_JOBS_PER_WORKER = 3
# Bounds the jobs in flight for the largest frames, at the price of idle workers.
_MOST_QUEUED_BYTES = 1_000_000_000
# A live ring bridges a stall of the host as long as this, if it fits into the bytes below.
_LIVE_SLACK_S = 2.0
_MOST_LIVE_SLACK_BYTES = 128_000_000
# Its thresholds for overload need a ring of several jobs to tell them apart.
_LEAST_LIVE_JOBS = 4
# Beyond this, the threads that move the samples are the limit.
_MOST_DEFAULT_WORKERS = 16
# Up to this many, the cores are too few to leave one to those threads.
_FEW_CORES = 4
# A job counts as hung after a time that a crowded machine's slowest decoding stays well below.
_LEAST_TIMEOUT_S = 5.0
_TIMEOUT_S_PER_ANTENNA_SAMPLE = 2e-6
_SAMPLE_BYTES = 8


def worker_count(config: Config) -> int:
    if config.workers.count:
        return config.workers.count
    cores = core_count()
    return min(cores if cores <= _FEW_CORES else cores - 1, _MOST_DEFAULT_WORKERS)


@dataclass(frozen=True, slots=True)
class Sizing:
    """The sizes that follow from a set-up and its kind of source."""

    workers: int
    least_job_instants: int
    """A smaller job is dealt out only when the stream is too slow to fill it in time."""
    step_instants: int
    """The most that is read at once, or dealt out as one job."""
    held_instants: int
    """The part of the ring that an unfinished stretch and its margins may take."""
    lead_instants: int
    """How far beyond that the reader may run ahead, and still have room for a step."""
    timeout_s: float

    @property
    def ring_instants(self) -> int:
        return self.held_instants + self.lead_instants + self.step_instants


def held_instants(standard: Standard) -> int:
    return standard.before_samples + standard.stretch_samples + standard.after_samples


def resized(sizing: Sizing, standard: Standard) -> Sizing:
    """For the same ring under another standard. Raises ValueError if it is too short."""
    held = held_instants(standard)
    lead = sizing.lead_instants + sizing.held_instants - held
    if 2 * lead < sizing.lead_instants:
        raise ValueError("the new set-up needs a longer sample ring, and so a restart")
    return replace(sizing, held_instants=held, lead_instants=lead)


def size_up(config: Config, standard: Standard, *, live: bool, in_place: bool) -> Sizing:
    workers, antennas = worker_count(config), config.array.antennas
    stretch, held = standard.stretch_samples, held_instants(standard)
    instant_bytes = _SAMPLE_BYTES * antennas
    step = (_IN_PLACE_JOB_ANTENNA_SAMPLES if in_place else _JOB_ANTENNA_SAMPLES) // antennas
    step = max(step, _JOB_TO_MARGIN * standard.after_samples)
    jobs = _JOBS_PER_WORKER * workers * (2 if live else 1)
    slack = min(jobs * step, _MOST_QUEUED_BYTES // instant_bytes)
    if live:
        wanted = int(_LIVE_SLACK_S * config.waveform.sample_rate_hz)
        slack = max(slack, min(wanted, _MOST_LIVE_SLACK_BYTES // instant_bytes))
    if config.workers.buffer_mb:
        slack = int(config.workers.buffer_mb * 1e6) // instant_bytes - held
    step = stretch * max(min(step, slack // jobs) // stretch, 1)
    timeout_s = _LEAST_TIMEOUT_S + _TIMEOUT_S_PER_ANTENNA_SAMPLE * (step + held) * antennas
    return Sizing(
        workers,
        least_job_instants=min(_LEAST_JOB_ANTENNA_SAMPLES // antennas, step),
        step_instants=step,
        held_instants=held,
        lead_instants=max(slack - step, (_LEAST_LIVE_JOBS if live else 1) * step),
        timeout_s=config.workers.timeout_s or timeout_s,
    )
