"""Samples from a SigMF recording, or from a collection joined into one array."""

import bisect
import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.locate import open_recordings
from beamlock_drivers.sigmf.mapped import MappedSamples
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.source import Chunk, End, InputError, same_rate

_log = logging.getLogger(__name__)

_JOIN_BYTES = 4 << 20


@dataclass(frozen=True, slots=True)
class _Piece:
    """Instants that lie in one piece in every recording."""

    restarts: int
    first_sample: int
    count: int
    byte_offsets: tuple[int, ...]
    time_anchor: tuple[int, int] | None
    """A sample index and its hardware time."""


class SigmfSource:
    """`channels` and `sample_rate_hz`, where given, must agree with the recording.

    `start`, `stop` and `seek` count the instants that are stored, from 0; chunks carry the
    index that the instants had in their stream.
    """

    def __init__(
        self,
        settings: SigmfSettings,
        *,
        channels: int | None = None,
        sample_rate_hz: float | None = None,
        start: int = 0,
        stop: int | None = None,
    ) -> None:
        self.live = False
        self.connected = True
        self.bad_messages = self.overflows = self.timeouts = self.reopens = 0
        self._recordings = recordings = open_recordings(
            Path(settings.path), datatype=settings.format, channels=channels
        )
        self.channels = sum(recording.channels for recording in recordings)
        stated = (recording.sample_rate_hz for recording in recordings if recording.sample_rate_hz)
        self.sample_rate_hz = sample_rate_hz or next(stated, None)
        self.center_frequency_hz = recordings[0].center_frequency_hz
        self.datatype = recordings[0].format.name
        try:
            self._check(settings.path, channels)
            self._pieces = list(_common_pieces(recordings))
            self._ends = list(itertools.accumulate(piece.count for piece in self._pieces))
            stored = self._ends[-1] if self._ends else 0
            self._check_overlap(settings.path, stored)
        except InputError:
            self.close()
            raise
        self._stop = stored if stop is None else min(stop, stored)
        self._start = min(start, self._stop)
        self.total_samples: int | None = self._stop - self._start
        self._planes: NDArray[np.complex64] | None = None
        self.seek(self._start)

    @property
    def spans(self) -> list[Chunk]:
        """The gap-free runs from `start` to `stop`."""
        spans: list[Chunk] = []
        restarts = None
        for piece, end in zip(self._pieces, self._ends, strict=True):
            low, high = max(self._start, end - piece.count), min(self._stop, end)
            if low >= high:
                continue
            first_sample, count = piece.first_sample + piece.count - (end - low), high - low
            fresh, restarts = piece.restarts != restarts, piece.restarts
            if not fresh and spans[-1].first_sample + spans[-1].count == first_sample:
                last = spans.pop()
                first_sample, count, fresh = last.first_sample, last.count + count, last.fresh
            spans.append(Chunk(first_sample, count, fresh))
        return spans

    def seek(self, stored_instant: int) -> None:
        """Go on from there, with a `fresh` chunk."""
        self._position = max(0, stored_instant)
        self._restarts: int | None = None

    def in_place(self) -> MappedSamples | None:
        """What `read` has yet to give, if it lies in one piece and needs no conversion.

        `advance` then takes the place of `read`.
        """
        if len(self._recordings) > 1 or self._position >= self._stop:
            return None
        recording, first = self._recordings[0], self._pieces[0].byte_offsets[0]
        for piece, end in zip(self._pieces, self._ends, strict=True):
            if piece.byte_offsets[0] != first + (end - piece.count) * recording.instant_bytes:
                return None
        offset = first + self._position * recording.instant_bytes
        return recording.in_place(offset, self._stop - self._position)

    def advance(self, most_instants: int) -> Chunk | End:
        """The next chunk, without its samples."""
        if self._position >= self._stop:
            return End()
        return self._pass(*self._next_stretch(most_instants))

    def read(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | End:
        if self._position >= self._stop:
            return End()
        piece, skipped, count = self._next_stretch(len(out))
        offsets = [
            offset + skipped * recording.instant_bytes
            for recording, offset in zip(self._recordings, piece.byte_offsets, strict=True)
        ]
        if len(offsets) == 1:
            self._recordings[0].read(offsets[0], out[:count])
        else:
            count = self._join(offsets, out[:count])
        return self._pass(piece, skipped, count)

    def close(self) -> None:
        for recording in self._recordings:
            recording.close()

    def _next_stretch(self, most_instants: int) -> tuple[_Piece, int, int]:
        """The current piece, how much of it is behind us, and how much may be taken."""
        index = bisect.bisect_right(self._ends, self._position)
        piece = self._pieces[index]
        skipped = self._position - (self._ends[index] - piece.count)
        count = min(most_instants, piece.count - skipped, self._stop - self._position)
        return piece, skipped, count

    def _pass(self, piece: _Piece, skipped: int, count: int) -> Chunk:
        self._position += count
        fresh, self._restarts = piece.restarts != self._restarts, piece.restarts
        first_sample = piece.first_sample + skipped
        time_ns = None
        if piece.time_anchor and self.sample_rate_hz:
            sample, time_ns = piece.time_anchor
            time_ns += round((first_sample - sample) * 1e9 / self.sample_rate_hz)
        return Chunk(first_sample, count, fresh, time_ns)

    def _join(self, offsets: list[int], out: NDArray[np.complex64]) -> int:
        """One transposition of all channels is much faster than scattering each by itself."""
        if self._planes is None:
            # An odd length keeps the rows from competing for the same cache lines.
            length = _JOIN_BYTES // (out.itemsize * self.channels) | 1
            self._planes = np.empty((self.channels, length), np.complex64)
        planes = self._planes[:, : len(out)]
        count: int = planes.shape[1]
        row = 0
        for recording, offset in zip(self._recordings, offsets, strict=True):
            if recording.channels == 1:
                recording.read(offset, planes[row])
            else:
                staged = out.reshape(-1)[: count * recording.channels]
                recording.read(offset, staged)
                planes[row : row + recording.channels] = staged.reshape(count, -1).T
            row += recording.channels
        out[:count] = planes.T
        return count

    def _check(self, path: str, channels: int | None) -> None:
        if channels is not None and channels != self.channels:
            raise InputError(
                f"array.antennas is {channels}, but {path} has {self.channels} "
                "(core:num_channels): use the configuration that goes with it"
            )
        for recording in self._recordings:
            stated, expected = recording.sample_rate_hz, self.sample_rate_hz
            if stated and expected and not same_rate(stated, expected):
                raise InputError(
                    f"waveform.sample_rate_hz is {expected:.10g}, but {recording.name} has "
                    f"{stated:.10g} (core:sample_rate): use the configuration that goes with it"
                )

    def _check_overlap(self, path: str, stored: int) -> None:
        longest = max(sum(part.count for part in one.stretches) for one in self._recordings)
        if longest and not stored:
            raise InputError(
                f"the recordings of {path} have no instant in common: "
                "check their lengths and their core:global_index"
            )
        if not stored:
            _log.warning("%s holds no samples", path)
        elif stored < longest:
            _log.warning(
                "%s: some recordings are truncated or have gaps; reading the %d of %d instants "
                "that all of them hold",
                *(path, stored, longest),
            )


def _common_pieces(recordings: list[Recording]) -> Iterator[_Piece]:
    """Line the recordings up by sample index, and keep what all of them hold."""
    remaining = [iter(recording.stretches) for recording in recordings]
    heads = [next(stretches, None) for stretches in remaining]
    while len(current := [head for head in heads if head]) == len(heads):
        restarts, low = max((head.restarts, head.first_sample) for head in current)
        ends = [(head.restarts, head.first_sample + head.count) for head in current]
        first_end = min(ends)
        if first_end > (restarts, low):
            offsets = tuple(
                head.byte_offset + (low - head.first_sample) * recording.instant_bytes
                for head, recording in zip(current, recordings, strict=True)
            )
            lead = current[0]
            anchor = None if lead.time_ns is None else (lead.first_sample, lead.time_ns)
            yield _Piece(restarts, low, first_end[1] - low, offsets, anchor)
        for index, end in enumerate(ends):
            if end == first_end:
                heads[index] = next(remaining[index], None)
