"""From chunks of samples to tasks: follows the stream's gaps and restarts, and finds frames."""

from beamlock.acquisition.finder import FrameFinder
from beamlock.config import Config
from beamlock.service.ring import Store
from beamlock.service.tasks import Task
from beamlock_drivers.source import Chunk


def held_instants(finder: FrameFinder, margin: int) -> int:
    """The most that a `StreamTracker` keeps in the ring after a search."""
    return finder.lookahead_samples + 2 * margin


class StreamTracker:
    """A run is a stretch of the stream with no gap. No frame spans two runs."""

    def __init__(self, config: Config, finder: FrameFinder, margin: int, store: Store) -> None:
        self._waveform = config.waveform
        self._finder = finder
        self._margin = margin
        self._store = store
        self._run_start: int | None = None
        self._end = 0
        """The sample index after the newest sample."""
        self._clock: tuple[int, int] | None = None
        """A recent sample index, and its hardware time."""
        self.frames_cut = 0
        """Frames whose training block came, but not their end."""
        self.position = 0
        """The ring position after the newest sample."""

    @property
    def needed_position(self) -> int:
        """The oldest ring position that a frame yet to be found may need."""
        if self._run_start is None:
            return self.position
        return self._position_of(self._kept_from(self._run_start))

    def continues(self, chunk: Chunk) -> bool:
        return self._run_start is not None and not chunk.fresh and chunk.first_sample == self._end

    def add(self, chunk: Chunk) -> None:
        """Take the ring's next samples. Call `end_run` first unless it `continues`."""
        if self._run_start is None:
            self._run_start = self._end = chunk.first_sample
            self._clock = None
            self._finder.restart(chunk.first_sample)
        if chunk.time_ns is not None:
            self._clock = chunk.first_sample, chunk.time_ns
        self._end += chunk.count
        self.position += chunk.count

    def skip(self, count: int) -> None:
        """Pass over the ring's next samples unsearched. Call `end_run` first."""
        self.position += count

    def search(self, *, pause: bool = False, final: bool = False) -> list[Task]:
        if self._run_start is None:
            return []
        first = self._kept_from(self._run_start)
        samples = self._store.view(self._position_of(first), self._end - first)
        starts = self._finder.find(samples, first, pause=pause, final=final)
        return [self._task(int(start), first) for start in starts]

    def end_run(self) -> list[Task]:
        if self._run_start is None:
            return []
        tasks = self.search(final=True)
        self.frames_cut += self._finder.has_unfinished_frame
        self._run_start = None
        return tasks

    def _kept_from(self, run_start: int) -> int:
        return min(max(run_start, int(self._finder.keep_from) - self._margin), self._end)

    def _position_of(self, sample: int) -> int:
        return self.position - (self._end - sample)

    def _task(self, start: int, oldest: int) -> Task:
        first = max(oldest, start - self._margin)
        end = min(self._end, start + self._waveform.frame_samples + self._margin)
        time_ns = None
        if self._clock:
            sample, time_ns = self._clock
            time_ns += round((start - sample) * 1e9 / self._waveform.sample_rate_hz)
        return Task(self._position_of(first), end - first, first, start, time_ns)
