"""Plays a recording into a sender."""

import time
from collections.abc import Iterator

from beamlock_drivers.reading import read_chunks
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.zeromq.sender import ZmqSender

_MESSAGE_S = 0.005
_MESSAGE_VALUES = 1 << 17
_MAX_BACKLOG_S = 0.5


def replay(source: SigmfSource, sender: ZmqSender, *, rate_hz: float, loop: bool) -> Iterator[int]:
    """Send at `rate_hz` (0: flat out), and yield the number of instants in each message.

    Gaps keep their size in the indices but take no time. A repeat follows on with no gap.
    """
    instants = max(1, _MESSAGE_VALUES // source.channels)
    if rate_hz:
        instants = max(1, int(min(instants, rate_hz * _MESSAGE_S)))
    due_s = time.monotonic()
    shift = 0
    while source.total_samples:
        for chunk, samples in filter(None, read_chunks(source, instants=instants)):
            if rate_hz:
                # A receiver that has made us wait is not then flooded to catch up.
                now_s = time.monotonic()
                due_s = max(due_s, now_s - _MAX_BACKLOG_S) + chunk.count / rate_hz
                time.sleep(max(0, due_s - now_s))
            sender.send(samples, chunk.first_sample + shift)
            yield chunk.count
        if not loop:
            return
        source.seek(0)
        shift = sender.next_sample - source.spans[0].first_sample
