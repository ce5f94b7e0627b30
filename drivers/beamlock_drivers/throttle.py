"""Warnings that a fault could otherwise repeat thousands of times a second."""

import logging
import math
import time


class ThrottledLog:
    """Logs at most one warning in each `interval_s`, and says how many it held back."""

    def __init__(self, logger: logging.Logger, interval_s: float = 5.0) -> None:
        self._logger = logger
        self._interval_s = interval_s
        self._next_s = -math.inf
        self._held_back = 0

    def warning(self, message: str) -> None:
        now_s = time.monotonic()
        if now_s < self._next_s:
            self._held_back += 1
            return
        more = f" ({self._held_back} more since the last report)" if self._held_back else ""
        self._logger.warning("%s%s", message, more)
        self._next_s = now_s + self._interval_s
        self._held_back = 0
