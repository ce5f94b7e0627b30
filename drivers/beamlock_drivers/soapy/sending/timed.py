"""Bursts that a radio with a clock holds back until their time."""

import contextlib
import time
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.soapy.clocks import SECOND_NS, hardware_time_ns
from beamlock_drivers.soapy.device import RadioError
from beamlock_drivers.soapy.library import END_BURST, HAS_TIME
from beamlock_drivers.soapy.sending.sink import NextSlot, TransmitStream

_QUEUE_AHEAD_NS = 500_000_000  # the pause of the host that costs nothing, if the radio has room
_NOTICE_NS = 250_000_000  # the first burst's, and that of one after a pause
_LEAST_NOTICE_NS = 5_000_000  # a few USB transfers; with less, a burst takes a later slot
_CLOCK_CHECK_NS = SECOND_NS  # asking takes a round trip; in this time clocks drift by microseconds
_LAST_REPORT_NS = 100_000_000  # for a report on the last burst to come back


class TimedSink:
    """Slots are in Unix time, which lies `epoch_ns` ahead of the radio's clock."""

    def __init__(
        self, stream: TransmitStream, epoch_ns: int, patience_s: float, close: Callable[[], None]
    ) -> None:
        self._stream, self._epoch_ns, self._close = stream, epoch_ns, close
        self._timeout_s = patience_s + _QUEUE_AHEAD_NS / SECOND_NS
        self._slot_ns: int | None = None
        self._ends_ns: deque[int] = deque()  # of the bursts that the radio still holds
        self._gone = self._refused = self._seen_late = self._reported = 0
        self._read_clock()

    @property
    def sent_bursts(self) -> int:
        return self._gone - self._spoilt

    @property
    def late_bursts(self) -> int:
        return self._refused + self._spoilt

    @property
    def _spoilt(self) -> int:
        """A bladeRF reports no late burst; a USRP reports those that we see too, and more."""
        return min(max(self._seen_late, self._reported), self._gone)

    def now_ns(self) -> int:
        if time.monotonic_ns() - self._checked_at_ns > _CLOCK_CHECK_NS:
            self._read_clock()
        return time.monotonic_ns() + self._clock_offset_ns

    def send(self, samples: NDArray[np.complex64], next_slot_ns: NextSlot) -> None:
        now_ns = self.now_ns()
        # A slot's time is rounded to a nanosecond, so one more could give the same slot again.
        slot_ns = now_ns if self._slot_ns is None else next_slot_ns(self._slot_ns + 2)
        if slot_ns < now_ns + _LEAST_NOTICE_NS:
            slot_ns = next_slot_ns(now_ns + _NOTICE_NS)
        self._slot_ns = slot_ns
        self.send_at(samples, slot_ns)

    def send_at(self, samples: NDArray[np.complex64], time_ns: int) -> None:
        """Queue one burst, waiting first if its time is still far off."""
        self._wait_until(time_ns - _QUEUE_AHEAD_NS)
        # Too late, a bladeRF would send it at once, on top of whoever has that time.
        if self.now_ns() < time_ns and self._write(samples, time_ns):
            self._ends_ns.append(time_ns + round(samples.size * SECOND_NS / self._stream.rate_hz))
        else:
            self._refused += 1
        self._take_stock()

    def close(self) -> None:
        try:
            with contextlib.suppress(RadioError):
                if self._ends_ns:
                    self._wait_until(self._ends_ns[-1] + _LAST_REPORT_NS)
                self._take_stock()
        finally:
            self._close()

    def _write(self, samples: NDArray[np.complex64], time_ns: int) -> bool:
        stream, rest = self._stream, np.ascontiguousarray(samples, np.complex64)
        # One packet first: a longer write may rightly last until after the burst has begun.
        head = rest[: stream.packet_samples]
        flags = HAS_TIME | (END_BURST if head.size == rest.size else 0)
        taken = stream.write(head, self._timeout_s, flags, time_ns - self._epoch_ns)
        late = self.now_ns() > time_ns
        while taken and (rest := rest[taken:]).size:
            taken = stream.write(rest, self._timeout_s, END_BURST)
        self._seen_late += late and taken > 0
        return taken > 0

    def _take_stock(self) -> None:
        self._reported += self._stream.count_faults()
        now_ns = self.now_ns()
        while self._ends_ns and self._ends_ns[0] <= now_ns:
            self._ends_ns.popleft()
            self._gone += 1

    def _read_clock(self) -> None:
        # The host's time from before the question: a delay then errs towards sending sooner.
        self._checked_at_ns = time.monotonic_ns()
        now_ns = hardware_time_ns(self._stream.device) + self._epoch_ns
        self._clock_offset_ns = now_ns - self._checked_at_ns

    def _wait_until(self, time_ns: int) -> None:
        time.sleep(max(0, time_ns - self.now_ns()) / SECOND_NS)
