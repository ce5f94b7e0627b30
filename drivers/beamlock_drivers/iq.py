"""Exchanging I and Q, which undoes a radio or a file format that mirrors the spectrum."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.source import Chunk, End, InputError, IntegerSource, Source


class IqSwap:
    """Applies `source.swap_iq` in place. It is false if there is nothing to exchange."""

    def __init__(self, swap_iq: bool | tuple[int, ...], channels: int) -> None:
        antennas = range(channels * swap_iq) if isinstance(swap_iq, bool) else sorted(set(swap_iq))
        if antennas and antennas[-1] >= channels:
            raise InputError(
                f"source.swap_iq lists {antennas[-1]}, but the antennas are 0 to {channels - 1}"
            )
        self._count = len(antennas)
        self._antennas = slice(None) if self._count == channels else list(antennas)

    def __bool__(self) -> bool:
        return self._count > 0

    def __call__(self, samples: NDArray[Any]) -> None:
        """`samples` is complex64 [instant, antenna], or int16 [instant, antenna, I or Q]."""
        if not self:
            return
        # With a sample as one word, the exchange is a rotation by half of it.
        word, half = (np.uint64, 32) if samples.dtype.kind == "c" else (np.uint32, 16)
        words: NDArray[Any] = samples.view(word).reshape(samples.shape[:2])
        chosen = words[:, self._antennas]
        words[:, self._antennas] = chosen << half | chosen >> half


class SwappedSource:
    """Another source, with I and Q exchanged. Its counters are that source's."""

    def __init__(self, source: Source, swap: IqSwap) -> None:
        self._source, self._swap = source, swap
        self._read_native = source.read_native if isinstance(source, IntegerSource) else None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def read(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | End | None:
        chunk = self._source.read(out, timeout_s)
        if isinstance(chunk, Chunk):
            self._swap(out[: chunk.count])
        return chunk

    def read_native(
        self, out: NDArray[np.complex64], out_ci16: NDArray[np.int16], timeout_s: float
    ) -> Chunk | End | None:
        if self._read_native is None:
            return self.read(out, timeout_s)
        chunk = self._read_native(out, out_ci16, timeout_s)
        if isinstance(chunk, Chunk):
            self._swap((out if chunk.full_scale is None else out_ci16)[: chunk.count])
        return chunk
