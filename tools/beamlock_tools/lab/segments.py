"""A source as a row of gap-free arrays."""

import math
import time
from collections.abc import Iterator

import numpy as np

from beamlock.dtypes import Samples
from beamlock_drivers.reading import read_chunks
from beamlock_drivers.source import Source


def read_segments(source: Source, instants: int, patience_s: float = math.inf) -> Iterator[Samples]:
    """Arrays of `instants`, shorter before a gap. It ends after `patience_s` with no sample."""
    segment = np.empty((instants, source.channels), np.complex64)
    filled = next_sample = 0
    heard_at_s = time.monotonic()
    for item in read_chunks(source):
        if item is None:
            if time.monotonic() - heard_at_s > patience_s:
                break
            continue
        chunk, samples = item
        if filled and (chunk.fresh or chunk.first_sample != next_sample):
            yield segment[:filled].copy()
            filled = 0
        next_sample = chunk.first_sample + chunk.count
        while len(samples):
            part, samples = samples[: instants - filled], samples[instants - filled :]
            segment[filled : filled + len(part)] = part
            filled += len(part)
            if filled == instants:
                yield segment.copy()
                filled = 0
        heard_at_s = time.monotonic()
    if filled:
        yield segment[:filled]
