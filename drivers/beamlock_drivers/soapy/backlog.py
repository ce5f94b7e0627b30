"""The samples that one device has given and the array has yet to take."""

import threading
from collections import deque
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

_LONGEST_S = 1.0  # rides out a pause of the reader; anything older is of no use live
_MOST_SAMPLES = 1 << 25  # over all channels: 128 MB of 16-bit samples


@dataclass(slots=True)
class Piece:
    """The samples from `first` to before `end`."""

    first: int
    end: int
    planes: NDArray[Any]
    """[channel, instant] of complex64, or of two int16 as one uint32."""
    time_ns: int | None
    """The hardware time of `first`."""
    broken: bool
    """An unknown number of samples was lost just before."""
    slipped: bool
    """The device's phase against others changed just before."""
    shed: bool = False
    """The samples just before were dropped here, because nobody took them."""


class Backlog:
    """One thread adds, and another takes while it holds `lock`. `news` is set by each addition."""

    def __init__(
        self, rate_hz: float, channels: int, lock: threading.Lock, news: threading.Event
    ) -> None:
        self.rate_hz = rate_hz
        self.news = news
        self.pieces: deque[Piece] = deque()
        self._lock = lock
        self._limit = min(round(_LONGEST_S * rate_hz), _MOST_SAMPLES // channels)
        self._added = self._removed = 0

    def add(self, piece: Piece) -> None:
        self._added += piece.end - piece.first
        self.pieces.append(piece)
        if self._added - self._removed > self._limit:
            self._shed()
        if not self.news.is_set():
            self.news.set()

    def pop(self) -> Piece:
        piece = self.pieces.popleft()
        self._removed += piece.end - piece.first
        return piece

    def _shed(self) -> None:
        """The older half at once: many small gaps would leave no frame whole."""
        with self._lock:
            while len(self.pieces) > 1 and self._added - self._removed > self._limit // 2:
                dropped, kept = self.pop(), self.pieces[0]
                kept.broken |= dropped.broken
                kept.slipped |= dropped.slipped
                kept.shed = True
