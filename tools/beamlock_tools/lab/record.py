"""Copies a source into a recording."""

import logging
import time
from collections.abc import Iterator

from beamlock_drivers.reading import read_chunks
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_drivers.source import Source
from beamlock_drivers.throttle import ThrottledLog

_log = logging.getLogger(__name__)

_SILENCE_S = 5.0


class Recorder:
    def __init__(self, source: Source, writer: SigmfWriter) -> None:
        self.gaps = self.samples_lost = 0
        self._source, self._writer = source, writer
        self._next_sample: int | None = None
        self._shift = 0

    def run(self, limit: int | None, *, keep_running: bool) -> Iterator[int]:
        """Record up to `limit` instants, and yield how many each write holds."""
        silence = ThrottledLog(_log, interval_s=60)
        heard_at_s = time.monotonic()
        while limit != self._writer.samples_written:
            for item in read_chunks(self._source):
                if item is None:
                    if time.monotonic() - heard_at_s > _SILENCE_S:
                        silence.warning("no samples are coming; still waiting for the source")
                    continue
                chunk, samples = item
                samples = samples[: None if limit is None else limit - self._writer.samples_written]
                first_sample = self._place(chunk.first_sample, len(samples), fresh=chunk.fresh)
                self._writer.write(samples, first_sample, time_ns=chunk.time_ns)
                heard_at_s = time.monotonic()
                yield len(samples)
                if limit == self._writer.samples_written:
                    return
            if not keep_running:
                return

    def _place(self, first_sample: int, count: int, *, fresh: bool) -> int:
        """The index to store. Keeps count of the gaps."""
        if self._next_sample is not None and (fresh or first_sample != self._next_sample):
            self.gaps += 1
            if not fresh:
                self.samples_lost += first_sample - self._next_sample
            elif first_sample == self._next_sample:
                self._shift += 1  # SigMF shows a break only as a jump, so it has to be one
        self._next_sample = first_sample + count
        return first_sample + self._shift
