"""Warnings that a fault could otherwise repeat thousands of times a second."""

import logging
import time
from collections import Counter


class ThrottledLog:
    """Logs each kind of warning at most once in `interval_s`, and says how many it held back."""

    def __init__(self, logger: logging.Logger, interval_s: float = 5.0) -> None:
        self._logger = logger
        self._interval_s = interval_s
        self._next_s: dict[str, float] = {}
        self._held_back: Counter[str] = Counter()

    def warning(self, message: str, *values: object) -> None:
        """A template with `values` is a kind of its own. All plain messages are one kind."""
        now_s, kind = time.monotonic(), message if values else ""
        if now_s < self._next_s.get(kind, now_s):
            self._held_back[kind] += 1
            return
        held_back = self._held_back.pop(kind, 0)
        more = f" ({held_back} more since the last report)" if held_back else ""
        self._logger.warning("%s%s", message % values if values else message, more)
        self._next_s[kind] = now_s + self._interval_s
