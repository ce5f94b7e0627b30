"""A job's samples as complex64, converted when they are first read."""

import math
from functools import partial
from typing import Annotated, cast

import numpy as np
from numpy.typing import NDArray

from beamlock.deferred import AnySamples, Deferred
from beamlock.dtypes import Floats2, Samples
from beamlock.service.ring import IntegerStore, Store, circular_array
from beamlock.service.workers.jobs import Job
from beamlock.simd.jit import kernel

# 16 MB. A longer ring would come back from memory, so each reader converts what it needs.
_MOST_CACHED_SAMPLES = 1 << 21


class Window:
    """Slides over a store. Integers go into a ring of this process, if that stays in cache."""

    def __init__(self, store: Store, most_instants: int, antennas: int) -> None:
        self._store = store
        self._shape = (most_instants, antennas)
        self._floats: Samples | None = None
        self._converted = range(0)
        """The store's positions that `_floats` holds."""

    def read(self, job: Job, first_sample: int, end: int) -> AnySamples:
        """Valid until the next call."""
        shift = job.position - job.first_sample
        low, high = first_sample + shift, end + shift
        self._store.release(low)
        if all(full_scale is None for _, full_scale in job.formats):
            self._store.prepare(low, high - low)
            return self._store.view(low, high - low)
        if math.prod(self._shape) > _MOST_CACHED_SAMPLES:
            return Deferred(partial(self._converted_copy, job), range(low, high))
        if self._floats is None:
            self._floats = circular_array(self._shape, np.complex64)
        floats = self._floats[low % (len(self._floats) // 2) :][: high - low]
        done = self._converted.stop if low in self._converted else low
        self._converted = range(low, max(high, done))
        self._fill(job, done, floats[done - low :])
        return floats

    def _converted_copy(self, job: Job, positions: range, antennas: int | None) -> Samples:
        floats = np.empty((len(positions), antennas or self._shape[1]), np.complex64)
        self._fill(job, positions.start, floats)
        return floats

    def _fill(self, job: Job, position: int, out: Samples) -> None:
        shift, done, high = job.position - job.first_sample, position, position + len(out)
        stops = [sample + shift for sample, _ in job.formats[1:]] + [high]
        for (_, full_scale), stop in zip(job.formats, stops, strict=True):
            if (count := min(stop, high) - done) > 0:
                self._convert(done, out[done - position :][:count], full_scale)
                done += count

    def _convert(self, position: int, out: Samples, full_scale: float | None) -> None:
        store = cast(IntegerStore, self._store)
        store.prepare(position, len(out), full_scale is not None)
        if full_scale is None:
            out[:] = store.view(position, len(out))[:, : out.shape[1]]
        else:
            integers, floats = store.view_ci16(position, len(out)), out.view(np.float32)
            # Whole instants follow each other, so they make one long row.
            rows = 1 if out.shape[1] == self._shape[1] else len(out)
            integers = integers.reshape(rows, -1)
            scale_into(floats.reshape(rows, -1), integers, 1 / full_scale)


@kernel
def scale_into(out: Floats2, integers: Annotated[NDArray[np.int16], 2], step: float) -> None:
    """out[r, i] = step · integers[r, i], in one pass where NumPy takes two."""
    for row in range(out.shape[0]):
        for index in range(out.shape[1]):
            out[row, index] = np.float32(step) * np.float32(integers[row, index])
