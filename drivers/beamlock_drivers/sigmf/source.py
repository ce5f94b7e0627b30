"""Samples from a recording in any format, or from several joined into one array."""

import bisect
import itertools
import logging

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.iq import IqSwap
from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.mapped import MappedSamples
from beamlock_drivers.sigmf.opening import label, open_recordings
from beamlock_drivers.sigmf.pieces import Piece, line_up
from beamlock_drivers.sigmf.spatial import compare_geometry, stated_positions_m
from beamlock_drivers.source import Chunk, End, InputError, same_rate

_log = logging.getLogger(__name__)

_JOIN_BYTES = 4 << 20  # what is transposed at once: long rows, but still in the last-level cache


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
        self._recordings = recordings = open_recordings(settings, channels)
        self.name = label(settings)
        self.channels = sum(recording.channels for recording in recordings)
        stated = (recording.sample_rate_hz for recording in recordings if recording.sample_rate_hz)
        self.sample_rate_hz = sample_rate_hz or next(stated, None)
        self.center_frequency_hz = recordings[0].center_frequency_hz
        self.datatype = recordings[0].format.name
        try:
            self._check(channels)
            corrected = all(one.metadata.description.iq_corrected for one in recordings)
            if corrected and settings.swap_iq:
                _log.info("%s needs no source.swap_iq: its I and Q are in order", self.name)
            self._swap_iq = IqSwap(False if corrected else settings.swap_iq, self.channels)
            if settings.verify and stop is None:  # not again for each range of a cluster
                for recording in recordings:
                    recording.verify()
            clock_rate_hz = None if settings.ignore_datetime else self.sample_rate_hz
            self._pieces = line_up(self.name, recordings, clock_rate_hz)
        except InputError:
            self.close()
            raise
        self.positions_m = stated_positions_m(recordings)
        """[antenna, xyz] in the receiver's axes, if the recording states them."""
        self._ends = list(itertools.accumulate(piece.count for piece in self._pieces))
        stored = self._ends[-1] if self._ends else 0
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

    def compare_geometry(self, positions_wavelengths: NDArray[np.float64] | None) -> None:
        """Warn if the recording states other places for its antennas."""
        compare_geometry(
            self.name, self.positions_m, self.center_frequency_hz, positions_wavelengths
        )

    def seek(self, stored_instant: int) -> None:
        """Go on from there, with a `fresh` chunk."""
        self._position = max(0, stored_instant)
        self._restarts: int | None = None

    def in_place(self) -> MappedSamples | None:
        """What `read` has yet to give, if it lies in one piece and needs no conversion.

        `advance` then takes the place of `read`.
        """
        if len(self._recordings) > 1 or self._swap_iq or self._position >= self._stop:
            return None
        recording, first = self._recordings[0], self._pieces[0].byte_offsets[0]
        for piece, end in zip(self._pieces, self._ends, strict=True):
            if piece.byte_offsets[0] != first + (end - piece.count) * recording.instant_bytes:
                return None
            if piece.phases_deg[0]:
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
            self._recordings[0].read(offsets[0], out[:count], piece.phases_deg[0])
        else:
            count = self._join(piece, offsets, out[:count])
        self._swap_iq(out[:count])
        return self._pass(piece, skipped, count)

    def close(self) -> None:
        for recording in self._recordings:
            recording.close()

    def _next_stretch(self, most_instants: int) -> tuple[Piece, int, int]:
        """The current piece, how much of it is behind us, and how much may be taken."""
        index = bisect.bisect_right(self._ends, self._position)
        piece = self._pieces[index]
        skipped = self._position - (self._ends[index] - piece.count)
        count = min(most_instants, piece.count - skipped, self._stop - self._position)
        return piece, skipped, count

    def _pass(self, piece: Piece, skipped: int, count: int) -> Chunk:
        self._position += count
        fresh, self._restarts = piece.restarts != self._restarts, piece.restarts
        first_sample = piece.first_sample + skipped
        time_ns = None
        if piece.time_anchor and self.sample_rate_hz:
            sample, time_ns = piece.time_anchor
            time_ns += round((first_sample - sample) * 1e9 / self.sample_rate_hz)
        return Chunk(first_sample, count, fresh, time_ns)

    def _join(self, piece: Piece, offsets: list[int], out: NDArray[np.complex64]) -> int:
        """One transposition of all channels is much faster than scattering each by itself."""
        if self._planes is None:
            # An odd length keeps the rows from competing for the same cache lines.
            length = _JOIN_BYTES // (out.itemsize * self.channels) | 1
            self._planes = np.empty((self.channels, length), np.complex64)
        planes = self._planes[:, : len(out)]
        count: int = planes.shape[1]
        row = 0
        for recording, offset, phase_deg in zip(
            self._recordings, offsets, piece.phases_deg, strict=True
        ):
            if recording.channels == 1:
                recording.read(offset, planes[row], phase_deg)
            else:
                staged = out.reshape(-1)[: count * recording.channels]
                recording.read(offset, staged, phase_deg)
                planes[row : row + recording.channels] = staged.reshape(count, -1).T
            row += recording.channels
        out[:count] = planes.T
        return count

    def _check(self, channels: int | None) -> None:
        if channels is not None and channels != self.channels:
            raise InputError(
                f"array.antennas is {channels}, but {self.name} has {self.channels} "
                "channels: use the configuration that goes with it"
            )
        for recording in self._recordings:
            stated, expected = recording.sample_rate_hz, self.sample_rate_hz
            if stated and expected and not same_rate(stated, expected):
                raise InputError(
                    f"waveform.sample_rate_hz is {expected:.10g}, but {recording.name} has "
                    f"{stated:.10g}: use the configuration that goes with it"
                )
