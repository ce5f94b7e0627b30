"""From the backlogs of several devices to instants of the whole array."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.soapy.clocks import SECOND_NS
from beamlock_drivers.soapy.device import RadioError
from beamlock_drivers.soapy.receiving import DeviceStream
from beamlock_drivers.source import Chunk
from beamlock_drivers.throttle import ThrottledLog

_log = logging.getLogger(__name__)

_FEW_CHANNELS = 4  # up to here, a strided copy of each is quicker than NumPy's transposing copy


class Joiner:
    """`columns` lists, for each stream, the antenna on each of its channels.

    The array's count is that of the device that started first.
    """

    def __init__(
        self, streams: Sequence[DeviceStream], columns: Sequence[list[int]], most_lag_s: float
    ) -> None:
        self.overruns = 0
        """How often samples were lost because nobody took them."""
        self._streams, self._columns = streams, columns
        self._rate_hz = streams[0].backlog.rate_hz
        self._most_lag_s = most_lag_s
        scales = {stream.full_scale for stream in streams}
        alike = len(scales) == 1 and all(stream.integers for stream in streams)
        self._integer_scale = scales.pop() if alike else None
        self._shifts: list[int] = []  # from each device's count to the array's
        self._next = 0
        self._own_time = False
        self._epoch_ns = 0
        self._broken = self._slipped = False
        self._losses, self._slips = ThrottledLog(_log), ThrottledLog(_log)

    def count_time_from_start(self) -> None:
        """The devices' clocks could not be set: their timestamps begin when their streams do."""
        self._own_time = True

    def take(self, out: NDArray[Any], out_ci16: NDArray[np.int16] | None) -> Chunk | None:
        """Fill one of the buffers up to the next gap. The caller holds the backlogs' lock."""
        if not self._line_up():
            return None
        full_scale = None
        if out_ci16 is not None and self._integer_scale:
            out, full_scale = out_ci16.view(np.uint32)[..., 0], self._integer_scale
        first, lead = self._next, self._streams[0].backlog.pieces[0]
        time_ns = lead.time_ns
        if time_ns is not None:
            into = first - self._shifts[0] - lead.first
            time_ns += self._epoch_ns + round(into * SECOND_NS / self._rate_hz)
        broken = self._broken
        incoherent = (broken or self._slipped) and len(self._streams) > 1
        self._broken = self._slipped = False
        if incoherent:
            self._slips.warning("the radios have lost their coherence: a calibration is now stale")
        while True:
            self._copy(out[self._next - first :])
            end = self._next
            if end - first == len(out) or not self._line_up():
                break
            if self._next != end or self._broken or self._slipped:
                break
        return Chunk(first, end - first, broken, time_ns, incoherent, full_scale)

    def _line_up(self) -> bool:
        """Whether each backlog now begins with a piece that holds the instant `_next`."""
        while all(stream.backlog.pieces for stream in self._streams):
            if not self._shifts:
                self._align()
            heads = [stream.backlog.pieces[0] for stream in self._streams]
            first = max(head.first + shift for head, shift in zip(heads, self._shifts, strict=True))
            gap, self._next = first - self._next, max(first, self._next)
            shed, ready = False, True
            for stream, head, shift in zip(self._streams, heads, self._shifts, strict=True):
                self._broken |= head.broken
                self._slipped |= head.slipped
                shed |= head.shed and head.first + shift == first
                head.broken = head.slipped = head.shed = False
                if head.end + shift <= self._next:
                    stream.backlog.pop()
                    ready = False
            if shed and gap > 0:
                self.overruns += 1
                self._losses.warning(
                    f"{gap} samples were lost in an overflow, because this host did not take them "
                    "in time; lower the sample rate, or free it of other work"
                )
            if ready:
                return True
        return False

    def _align(self) -> None:
        heads = [stream.backlog.pieces[0] for stream in self._streams]
        self._shifts = [0] * len(heads)
        starts_ns = [
            head.time_ns - round(head.first * SECOND_NS / self._rate_hz)
            for head in heads
            if head.time_ns is not None
        ]
        if self._own_time and heads[0].time_ns is not None:
            held = self._streams[0].backlog.pieces[-1].end
            self._epoch_ns = time.time_ns() - round(held * SECOND_NS / self._rate_hz) - starts_ns[0]
        if self._own_time or len(starts_ns) < len(heads):
            return
        for index, (stream, start_ns) in enumerate(zip(self._streams, starts_ns, strict=True)):
            lag_s = (start_ns - min(starts_ns)) / SECOND_NS
            if lag_s > self._most_lag_s:
                raise RadioError(f"the radio {stream.device.name!r} is {lag_s:.3g} s ahead")
            self._shifts[index] = round(lag_s * self._rate_hz)

    def _copy(self, out: NDArray[Any]) -> None:
        """As much as the first piece of every backlog holds."""
        heads = [stream.backlog.pieces[0] for stream in self._streams]
        end = min(head.end + shift for head, shift in zip(heads, self._shifts, strict=True))
        count = min(len(out), end - self._next)
        for index, head in enumerate(heads):
            start = self._next - self._shifts[index] - head.first
            planes = head.planes[:, start : start + count]
            _interleave(planes, self._streams[index].full_scale, out[:count], self._columns[index])
        self._next += count


def _interleave(
    planes: NDArray[Any], full_scale: float, out: NDArray[Any], columns: list[int]
) -> None:
    """Copy [channel, instant] into these `columns` of `out`, converting integers if need be."""
    if planes.dtype != out.dtype:
        floats = planes.view(np.int16).astype(np.float32)
        floats *= np.float32(1 / full_scale)
        planes = floats.view(np.complex64)
    if len(columns) <= _FEW_CHANNELS:
        for plane, column in zip(planes, columns, strict=True):
            out[:, column] = plane
    elif columns == list(range(columns[0], columns[-1] + 1)):
        out[:, columns[0] : columns[-1] + 1] = planes.T
    else:
        out[:, columns] = planes.T
