"""SIGINT and SIGTERM as a request to stop, and SIGHUP as one to reload."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StoppedEarly(BaseException):
    """The run ends before it has read a sample, so there is nothing to finish."""


class ReloadRequest:
    """Catches SIGHUP. Calling it says whether one has come since the last call."""

    def __init__(self) -> None:
        self._came = self._seen = 0

    def __call__(self) -> bool:
        seen, self._seen = self._seen, self._came
        return seen != self._seen

    def __enter__(self) -> Self:
        self._previous = signal.signal(signal.SIGHUP, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        signal.signal(signal.SIGHUP, self._previous)

    def _handle(self, *_: object) -> None:
        self._came += 1


class StopRequest:
    """Catches SIGINT and SIGTERM. Calling it says whether one has come."""

    def __init__(self) -> None:
        self._asked = False
        self._at_once = False

    def __call__(self) -> bool:
        return self._asked

    def __enter__(self) -> Self:
        self._previous = [signal.signal(number, self._handle) for number in _SIGNALS]
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in zip(_SIGNALS, self._previous, strict=True):
            signal.signal(number, handler)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Within this, a signal raises StoppedEarly: compiling kernels can take a while."""
        self._at_once = True
        try:
            if self._asked:
                raise StoppedEarly
            yield
        finally:
            self._at_once = False

    def _handle(self, *_: object) -> None:
        self._asked = True
        if self._at_once:
            self._at_once = False
            raise StoppedEarly
