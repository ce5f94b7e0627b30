"""A frame as a piece of work, and what comes of it."""

import msgspec

from beamlock.messaging.messages import Result, Scope


class Task(msgspec.Struct, array_like=True):
    """The ring holds the frame and its margins at `position`, for `count` instants."""

    position: int
    count: int
    first_sample: int
    start: int
    time_ns: int | None = None
    """The hardware time of `start`."""
    scope: bool = False


class Outcome(msgspec.Struct, array_like=True):
    results: list[Result] = []
    clipped: float = 0.0
    retries_skipped: bool = False
    array_fit: float | None = None
    """The best among the users."""
    scope: Scope | None = None
    dropped: bool = False
    failure: str | None = None
    """Why it was dropped, if not for want of time."""
