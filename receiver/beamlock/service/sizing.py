"""How many workers, how large a batch and how long a ring."""

import os
from dataclasses import dataclass

from beamlock.config import Config

_BATCH_BYTES = 3_000_000
# A recording read in place has no copy to keep in the cache.
_IN_PLACE_BATCH_BYTES = 32_000_000
_MOST_BATCH_FRAMES = 32
_MOST_QUEUED_BYTES = 1_000_000_000
_LIVE_SLACK_S = 2.0
_MOST_LIVE_SLACK_BYTES = 128_000_000
_MOST_DEFAULT_WORKERS = 16


def core_count() -> int:
    """How many cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def worker_count(config: Config) -> int:
    if config.workers.count:
        return config.workers.count
    # Past a few workers, reading and searching fill a core of their own.
    cores = core_count()
    return min(cores if cores <= 4 else cores - 1, _MOST_DEFAULT_WORKERS)


@dataclass(frozen=True, slots=True)
class Sizing:
    workers: int
    batch_frames: int
    """Short frames go to a worker several at a time, to spread the cost of the hand-over."""
    step_instants: int
    """The most that is read or searched at once."""
    held_instants: int
    """The part of the ring that the search may hold back."""
    lead_instants: int
    """How far beyond that the reader may run ahead, and still have room for a step."""

    @property
    def ring_instants(self) -> int:
        return self.held_instants + self.lead_instants + self.step_instants


def size_up(config: Config, *, held_instants: int, live: bool, in_place: bool) -> Sizing:
    workers = worker_count(config)
    frame = config.waveform.frame_samples
    instant_bytes = 8 * config.array.antennas
    batch_bytes = _IN_PLACE_BATCH_BYTES if in_place else _BATCH_BYTES
    batch = max(1, min(batch_bytes // (frame * instant_bytes), _MOST_BATCH_FRAMES))
    step = batch * frame
    # Enough to keep every worker busy. More would only push the samples out of the cache.
    slack = min((3 * workers - 1) * step, _MOST_QUEUED_BYTES // instant_bytes)
    if live:
        wanted = int(_LIVE_SLACK_S * config.waveform.sample_rate_hz)
        slack = max(2 * slack, min(wanted, _MOST_LIVE_SLACK_BYTES // instant_bytes))
    if config.workers.buffer_mb:
        slack = int(config.workers.buffer_mb * 1e6) // instant_bytes - held_instants
    return Sizing(workers, batch, step, held_instants, max(slack - step, (4 if live else 1) * step))
