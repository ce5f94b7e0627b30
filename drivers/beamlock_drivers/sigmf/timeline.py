"""Sample indices from `core:datetime`, for writers that mark a loss in no other way."""

import datetime
import logging
import re
from collections.abc import Iterable
from typing import NamedTuple

from beamlock_drivers.sigmf.metadata import Capture

_log = logging.getLogger(__name__)

_DIGITS = 12
_PS_PER_S: int = 10**_DIGITS
_RATE_ERROR = 1e-9  # of a sample rate that was written with ten digits
# gr-sigmf appends a printed double to the seconds: 05 and 0 give 050, 05 and 2e-05 give 052e-05.
_STAMP = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d):(\d\d)"
    r"(?:0|\d(?=[.\d]*e))?(?:[.,](\d{1,30}))?(e-\d\d)?(Z|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)


class Time(NamedTuple):
    ps: int
    resolution_ps: int


def capture_time(capture: Capture) -> Time | None:
    """None if it states no time, or none that can be read."""
    stamp = capture.datetime
    if stamp is None or isinstance(stamp, Time):
        return stamp
    match = _STAMP.fullmatch(stamp.strip()) if isinstance(stamp, str) else None
    if match is None:
        return None
    minute, seconds, digits, exponent, zone = match.groups("")
    try:
        whole_s = datetime.datetime.fromisoformat((minute + (zone or "Z")).upper()).timestamp()
    except ValueError:
        return None
    fraction = float("0" + match.string[match.end(2) : match.end(4)] if exponent else f"0.{digits}")
    ps = (int(whole_s) + int(seconds)) * _PS_PER_S + round(fraction * _PS_PER_S)
    return Time(ps, 1 if exponent else 10 ** max(0, _DIGITS - len(digits)))


def time_from_seconds(whole_s: int, fraction_s: float) -> Time:
    """A radio's time, which it keeps to a nanosecond or better."""
    return Time(whole_s * _PS_PER_S + round(fraction_s * _PS_PER_S), _PS_PER_S // 10**9)


def read_times(name: str, captures: Iterable[Capture]) -> list[Time]:
    """Replace each capture's text by its `Time`, and list those."""
    times, unreadable = [], None
    for capture in captures:
        if time := capture_time(capture):
            times.append(time)
        else:
            unreadable = unreadable or capture.datetime
        capture.datetime = time
    if unreadable:
        _log.warning(
            "%s: core:datetime %.40r is not ISO 8601, so it shows no gap", name, unreadable
        )
    return times


class Timeline:
    """Places one recording's captures, in order.

    Two times that were rounded to `resolution_ps` differ from the truth by up to that much, so
    only a larger step is a loss. `origin`, a time in ps and its sample index, ties several
    recordings to one clock; without it the first time met is the origin.
    """

    def __init__(self, rate_hz: float, resolution_ps: int, origin: tuple[int, int] | None) -> None:
        self._samples_per_ps = rate_hz / _PS_PER_S
        self._origin = origin
        self.resolution_samples = resolution_ps * self._samples_per_ps
        self.jumps = 0
        self.steps_back = 0

    def place(self, capture: Capture, expected: int) -> int:
        """The index of the capture's first sample; `expected` if its time says nothing else."""
        time = capture_time(capture)
        if time is None:
            return expected
        if self._origin is not None and capture.global_index is None:
            origin_ps, origin_sample = self._origin
            elapsed = (time.ps - origin_ps) * self._samples_per_ps
            late = origin_sample - expected + elapsed
            if abs(late) <= max(
                0.5, self.resolution_samples * (1 + _RATE_ERROR)
            ) + _RATE_ERROR * abs(elapsed):
                return expected
            if late > 0:
                self.jumps += 1
                return expected + round(late)
            self.steps_back += 1  # samples cannot overlap, so the clock was set, or jitters
        self._origin = (time.ps, expected)
        return expected
