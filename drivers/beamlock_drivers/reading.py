"""Reading a source to its end, for tools that need no ring."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.source import Chunk, End, Source

_BUFFER_BYTES = 1 << 20


def read_chunks(
    source: Source, *, instants: int | None = None, timeout_s: float = 0.1
) -> Iterator[tuple[Chunk, NDArray[np.complex64]] | None]:
    """Each chunk with its samples, which the next one overwrites; None after each timeout."""
    instants = instants or max(1, _BUFFER_BYTES // (8 * source.channels))
    buffer = np.empty((instants, source.channels), np.complex64)
    while not isinstance(chunk := source.read(buffer, timeout_s), End):
        yield None if chunk is None else (chunk, buffer[: chunk.count])
