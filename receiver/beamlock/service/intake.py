"""From a source into the ring."""

import contextlib
import socket
import threading
import time
from collections import deque
from dataclasses import dataclass, replace
from typing import cast

from beamlock.service.ring import IntegerStore, Store
from beamlock.service.sizing import Sizing
from beamlock_drivers.sigmf.mapped import MappedSamples
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import Chunk, End, IntegerSource, SkippingSource, Source

STALL_S = 0.05
"""A stream counts as paused when a read has waited this long in vain."""
_STOP_WAIT_S = 2.0
# A live reader skips samples from this share of the ring in use, where it still has room to read,
_SKIP_FROM = 0.7
# down to this: far enough that few frames are cut, and soon enough that no worker runs dry.
_SKIP_UNTIL = 0.35


@dataclass(frozen=True, slots=True)
class Skipped:
    """Samples that came while the workers were too far behind. They are not in the ring."""

    chunk: Chunk


Event = Chunk | Skipped | End | Exception | None


class Intake:
    """Reads whenever the caller calls `pump`, which suits a file: it never makes anyone wait.

    `events` holds what was read, oldest first: a Chunk, whose samples follow those of the chunk
    before it in the ring; Skipped; End; None for a pause; or the exception that ended the source.
    """

    def __init__(self, source: Source, store: Store, sizing: Sizing) -> None:
        self._source = source
        self._store = store
        self.sizing = sizing
        self._step, self._capacity = sizing.step_instants, sizing.ring_instants
        self._skip = source.skip if isinstance(source, SkippingSource) else None
        self._is_skipping = False
        self._read_native = source.read_native if isinstance(source, IntegerSource) else None
        self._reopens = source.reopens
        self._needed_from = 0
        self._paused = True
        self._stopped = False
        self.events: deque[Event] = deque()
        self.written = 0
        """The ring position after the newest sample."""
        self.cpu_s = 0.0

    @property
    def ready(self) -> bool:
        """Whether there is something to do without waiting."""
        return bool(self.events) or (self._has_room() and not self._stopped)

    @property
    def backlog(self) -> float:
        """A live reader's lead over the workers, as a share of the most that the ring allows."""
        lead = self.written - self._needed_from - self.sizing.held_instants
        return lead / self.sizing.lead_instants if self._source.live and not self._stopped else 0.0

    def release(self, position: int) -> None:
        """The samples before `position` may be overwritten."""
        self._needed_from = position

    def pump(self) -> None:
        if not self.events and self.ready:
            self._read()

    def stop(self) -> None:
        """Begin no further read. The events so far remain."""
        self._stopped = True

    def finish(self) -> None:
        """Stop, and wait for the event of a read that is under way."""
        self.stop()

    def close(self) -> None:
        self.stop()

    def _has_room(self) -> bool:
        return self.written + self._step - self._needed_from <= self._capacity

    def _next_event(self) -> Chunk | Skipped | End | None:
        store, source = cast(IntegerStore, self._store), self._source
        out = store.view(self.written, self._step)
        self._is_skipping = self.backlog > (_SKIP_UNTIL if self._is_skipping else _SKIP_FROM)
        if self._is_skipping and self._skip:
            event = self._skip(out, STALL_S)
        elif self._read_native:
            event = self._read_native(out, store.view_ci16(self.written, self._step), STALL_S)
        else:
            event = source.read(out, STALL_S)
        if isinstance(event, Chunk) and source.reopens != self._reopens:
            self._reopens, event = source.reopens, replace(event, coherence_lost=True)
        return Skipped(event) if self._is_skipping and isinstance(event, Chunk) else event

    def _read(self) -> bool:
        """Whether it added an event."""
        started = time.thread_time()
        event: Event
        try:
            event = self._next_event()
        except Exception as error:  # The pipeline raises it, once the frames in hand are out.
            event, self._stopped = error, True
        self.cpu_s += time.thread_time() - started
        was_paused, self._paused = self._paused, not isinstance(event, Chunk | Skipped)
        if event is None and was_paused:
            return False
        if isinstance(event, Chunk):
            self.written += event.count
        self.events.append(event)
        return True


class InPlaceIntake(Intake):
    """The intake of a recording that is its own store, so that there is nothing to copy."""

    def __init__(self, source: SigmfSource, samples: MappedSamples, sizing: Sizing) -> None:
        super().__init__(source, samples, sizing)
        self._advance, self._check = source.advance, samples.check

    def _next_event(self) -> Chunk | End:
        event = self._advance(self._step)
        self._check(self.written + (event.count if isinstance(event, Chunk) else 0))
        return event


class ThreadedIntake(Intake):
    """Reads in a thread, so that a silent or stuck source never holds up results or status.

    `bell` becomes readable when there are new events.
    """

    _MOST_EVENTS = 100_000

    def __init__(self, source: Source, store: Store, sizing: Sizing) -> None:
        super().__init__(source, store, sizing)
        # Getting the pages once a radio streams would take long enough to overflow it.
        cast(IntegerStore, store).prepare(0, sizing.ring_instants, self._read_native is not None)
        self.bell, self._bell_push = socket.socketpair()
        self.bell.setblocking(False)
        self._bell_push.setblocking(False)
        self._rung = False
        self._stop_wait_s = _STOP_WAIT_S
        self._room = threading.Event()
        self._thread = threading.Thread(target=self._run, name="intake", daemon=True)
        self._thread.start()

    @property
    def ready(self) -> bool:
        return bool(self.events)

    def release(self, position: int) -> None:
        super().release(position)
        if not self._room.is_set():
            self._room.set()

    def pump(self) -> None:
        pass

    def answer_bell(self) -> None:
        self.bell.recv(4096)
        self._rung = False

    def stop(self) -> None:
        super().stop()
        self._room.set()

    def finish(self) -> None:
        self.stop()
        self._thread.join(self._stop_wait_s)
        self._stop_wait_s = STALL_S  # One that is stuck is not worth a second wait.

    def close(self) -> None:
        self.finish()
        self.bell.close()
        self._bell_push.close()

    def _has_room(self) -> bool:
        return super()._has_room() and len(self.events) < self._MOST_EVENTS

    def _run(self) -> None:
        while not self._stopped:
            if not self._has_room():
                self._room.clear()
                if not self._has_room():
                    self._room.wait(STALL_S)
            elif self._read() and not self._rung:
                self._rung = True
                with contextlib.suppress(OSError):
                    self._bell_push.send(b"!")
