"""Bursts from a radio with no clock: one endless stream, with silence between them."""

import queue
import threading
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.soapy.clocks import SECOND_NS
from beamlock_drivers.soapy.device import RadioError
from beamlock_drivers.soapy.sending.sink import NextSlot, TransmitStream

_QUEUED_BURSTS = 8  # enough that making the next never holds the stream up
_RESERVE_S = 0.1  # what the radio must hold before the feeder may wait for a burst
_RESERVE_PACKETS = 3  # the one on the air, the next, and the one being filled
_SILENCE_S = 0.005  # written at a time: the delay that an idle stream adds to a burst
_POLL_S = 0.05
_DRIFT = 2e-4  # two cheap crystals, the radio's and the host's, differ by less
_MOST_AHEAD_S = 2.0  # for a driver that never makes a writer wait


class StreamedSink:
    """Time is the count of the samples written, so bursts keep their interval to the sample.

    A thread feeds the radio, since it also needs samples while the caller has nothing to send.
    """

    def __init__(
        self, stream: TransmitStream, patience_s: float, close: Callable[[], None]
    ) -> None:
        self.sent_bursts = self.late_bursts = 0
        self._stream, self._close = stream, close
        self._rate_hz = rate_hz = stream.rate_hz
        self._packet_s = stream.packet_samples / rate_hz
        self._timeout_s = patience_s + self._packet_s
        self._reserve_s = max(_RESERVE_S, _RESERVE_PACKETS * self._packet_s)
        self._silence = np.zeros(max(1, round(_SILENCE_S * rate_hz)), np.complex64)
        self._start_ns = time.time_ns()
        self._written = 0
        # The radio began to play the sample `_anchor` at `_anchor_s`, and has not paused since.
        self._anchor, self._anchor_s = 0, time.monotonic()
        self._ran_dry = False
        self._whole_bursts = 0
        self._error: Exception | None = None
        self._closing = False
        self._bursts: queue.Queue[tuple[NDArray[np.complex64], NextSlot]]
        self._bursts = queue.Queue(_QUEUED_BURSTS)
        self._feeder = threading.Thread(target=self._feed, name="radio feeder", daemon=True)

    def send(self, samples: NDArray[np.complex64], next_slot_ns: NextSlot) -> None:
        burst = np.ascontiguousarray(samples, np.complex64)
        while self._error is None:
            try:
                self._bursts.put((burst, next_slot_ns), timeout=_POLL_S)
            except queue.Full:
                continue
            if self._feeder.ident is None:
                self._feeder.start()
            return
        error, self._error = self._error, None
        raise error

    def close(self) -> None:
        self._closing = True
        if self._feeder.ident is not None:
            self._feeder.join()  # before the device goes, since the feeder is inside its driver
        self._close()
        if self._error is not None:
            raise self._error

    def _feed(self) -> None:
        try:
            self._anchor_s = time.monotonic()
            self._write_silence(round(2 * self._reserve_s * self._rate_hz))
            self._ran_dry = False  # a HackRF reports the time before its first buffer
            most_ahead_s, wait_s = 0.0, 0.0
            while not (self._closing and self._bursts.empty()):
                try:
                    burst, next_slot_ns = self._bursts.get(timeout=wait_s)
                except queue.Empty:
                    self._write_silence(self._silence.size)
                    self._ran_dry, wait_s = False, 0.0  # a pause in silence harms nothing
                else:
                    self._write_burst(burst, next_slot_ns)
                    wait_s = min(max(0.0, self._ahead_s() - self._reserve_s), _RESERVE_S)
                most_ahead_s = max(most_ahead_s, min(self._ahead_s(), _MOST_AHEAD_S))
            self._flush(most_ahead_s)
        except Exception as error:
            self._error = error

    def _write_burst(self, burst: NDArray[np.complex64], next_slot_ns: NextSlot) -> None:
        half_sample_ago = self._written - 0.5  # so that back-to-back slots are not missed
        slot_ns = next_slot_ns(self._start_ns + round(half_sample_ago * SECOND_NS / self._rate_hz))
        slot = round((slot_ns - self._start_ns) * self._rate_hz / SECOND_NS)
        self._write_silence(slot - self._written)
        delayed, self._ran_dry = self._ran_dry, False
        self._write(burst)
        self.late_bursts += delayed or self._ran_dry
        self._whole_bursts += not self._ran_dry
        self._ran_dry = False

    def _flush(self, most_ahead_s: float) -> None:
        """Push the last burst through the driver's buffers, which leave only when full."""
        on_air_s = time.monotonic() + min(self._ahead_s(), most_ahead_s) + 2 * self._packet_s
        self._write_silence(round((most_ahead_s + 2 * self._packet_s) * self._rate_hz))
        time.sleep(max(0.0, on_air_s - time.monotonic()))
        self.sent_bursts = self._whole_bursts

    def _ahead_s(self) -> float:
        """How long the radio will play what it holds."""
        return (self._written - self._anchor) / self._rate_hz - (time.monotonic() - self._anchor_s)

    def _write_silence(self, count: int) -> None:
        for done in range(0, count, self._silence.size):
            self._write(self._silence[: count - done])

    def _write(self, samples: NDArray[np.complex64]) -> None:
        deadline_s = time.monotonic() + self._timeout_s
        while samples.size:
            drift_s = _DRIFT * (time.monotonic() - self._anchor_s)
            if (spare_s := self._ahead_s() - drift_s - _MOST_AHEAD_S - 2 * self._reserve_s) > 0:
                time.sleep(spare_s)
            dry = self._ahead_s() < -drift_s  # a Pluto does not report it
            taken = self._stream.write(samples, self._timeout_s)
            if self._stream.count_faults() or dry or not taken:
                self._ran_dry = True
                if self._ahead_s() < 0:
                    self._anchor, self._anchor_s = self._written, time.monotonic()
            if taken:
                deadline_s = time.monotonic() + self._timeout_s
            elif time.monotonic() > deadline_s:
                raise RadioError(f"the radio {self._stream.device.name!r} takes no more samples")
            self._written += taken
            samples = samples[taken:]
