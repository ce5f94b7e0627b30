"""Boils a daemon's messages down to what the page draws, whatever their rate."""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from beamlock import Scope, Status, Telemetry
from beamlock.messaging.messages import Message

BIN_S = 0.5
WINDOW_S = 60
GONE_AFTER_S = 3.0
"""A daemon sends its status every second."""
SILENT_AFTER_S = 3.0
MOST_USERS = 32

_BINS = round(WINDOW_S / BIN_S)
_ANGLES = ("doa_deg", "spread_deg", "elevation_deg", "direct_doa_deg", "direct_elevation_deg")
_SHOWN = (*_ANGLES, "side_uncertain", "cfo", "cfo_hz", "snr_db", "sinr_db")
_LOSSES = (
    "samples_lost",
    "samples_skipped",
    "retries_skipped",
    "frames_dropped",
    "frames_failed",
    "frames_clipped",
    "bad_messages",
)


@dataclass
class _Bin:
    """The sums of one user's telemetry over a short time."""

    index: int
    sums: dict[str, tuple[float, int]] = field(default_factory=dict)

    def add(self, name: str, value: float | None) -> None:
        if value is not None:
            total, count = self.sums.get(name, (0, 0))
            self.sums[name] = total + value, count + 1

    def mean(self, name: str) -> float | None:
        total, count = self.sums.get(name, (0, 0))
        return round(total / count, 5) if count else None


class _UserHistory:
    """One user's latest telemetry, and its recent past in bins."""

    def __init__(self, first: Telemetry) -> None:
        self.latest = first
        self.heard_at = -math.inf
        self.frames = self.failures = 0
        self.constellation: list[float] = []
        self._bins: deque[_Bin] = deque(maxlen=_BINS + 1)

    def add(self, telemetry: Telemetry, now: float) -> None:
        self.latest, self.heard_at = telemetry, now
        self.frames += 1
        self.failures += not telemetry.crc_ok
        index = int(now // BIN_S)
        if not self._bins or self._bins[-1].index != index:
            self._bins.append(_Bin(index))
        self._bins[-1].add("cfo", telemetry.cfo)
        self._bins[-1].add("sinr_db", telemetry.sinr_db)
        self._bins[-1].add("error_rate", not telemetry.crc_ok)

    def view(self, now: float) -> dict[str, Any]:
        bins = {entry.index: entry for entry in self._bins}
        newest = int(now // BIN_S)
        window = [bins.get(index) for index in range(newest - _BINS, newest)]
        return {
            "id": self.latest.user,
            "heard": now - self.heard_at < SILENT_AFTER_S,
            "frames": self.frames,
            "failures": self.failures,
            "constellation": self.constellation,
            **{name: getattr(self.latest, name) for name in _SHOWN},
            "history": {
                name: [entry and entry.mean(name) for entry in window]
                for name in ("cfo", "sinr_db", "error_rate")
            },
        }


class History:
    """What the page shows. `now` is in seconds, on any clock that never goes back."""

    def __init__(self) -> None:
        self._users: dict[int, _UserHistory] = {}
        self._statuses: deque[tuple[float, Status]] = deque(maxlen=2 * WINDOW_S)
        self._scope: Scope | None = None
        self._last_word_at: float | None = None
        self._left_out = False

    def add(self, message: Message, now: float) -> None:
        self._last_word_at = now
        if isinstance(message, Telemetry):
            self._add_telemetry(message, now)
        elif isinstance(message, Status):
            if self._statuses and message.seq <= self._statuses[-1][1].seq:
                # Another daemon has taken over the endpoint.
                self._statuses.clear()
                self._users.clear()
                self._scope = None
            self._statuses.append((now, message))
        elif isinstance(message, Scope):
            self._scope = message
            for user_id, points in message.constellations.items():
                if user_id in self._users:
                    self._users[user_id].constellation = points

    def view(self, now: float) -> dict[str, Any]:
        scope, status = self._scope, self._statuses[-1][1] if self._statuses else None
        return {
            "condition": self._condition(status, now),
            "silent_s": None if self._last_word_at is None else now - self._last_word_at,
            "bin_s": BIN_S,
            "window_s": WINDOW_S,
            "users": [self._users[user_id].view(now) for user_id in sorted(self._users)],
            "users_left_out": self._left_out,
            "configured": status.users if status else (),
            "levels_dbfs": scope and scope.levels_dbfs,
            "angles_deg": scope and scope.angles_deg,
            "elevations_deg": scope and scope.elevations_deg,
            "calibrated": status and status.calibrated,
            "calibration_age_s": status and status.calibration_age_s,
            "spectrum_db": scope and scope.spectrum_db,
            "counters": status and {name: getattr(status, name) for name in ("frames", *_LOSSES)},
            "lag_s": status and status.lag_s,
            "remedies": status.remedies if status else {},
            "load": self._load(now),
        }

    def _add_telemetry(self, telemetry: Telemetry, now: float) -> None:
        if telemetry.user not in self._users:
            if len(self._users) >= MOST_USERS:
                self._left_out = True
                return
            self._users[telemetry.user] = _UserHistory(telemetry)
        self._users[telemetry.user].add(telemetry, now)

    def _condition(self, status: Status | None, now: float) -> str:
        if self._last_word_at is None:
            return "waiting"
        if status and status.state == "ended":
            return "ended"
        if now - self._last_word_at > GONE_AFTER_S:
            return "gone"
        if status and status.state == "disconnected":
            return "disconnected"
        heard = any(now - user.heard_at < SILENT_AFTER_S for user in self._users.values())
        return "receiving" if heard else "nobody"

    def _load(self, now: float) -> dict[str, list[float]]:
        """Between each status and the one before it: the load and the losses, from 0 to 1."""
        series: dict[str, list[float]] = {"time_s": [], "load": [], "dropped": [], "lost": []}
        for (_, before), (at, after) in pairwise(self._statuses):
            dropped = after.frames_dropped - before.frames_dropped
            lost = after.samples_lost - before.samples_lost
            series["time_s"].append(round(at - now, 2))
            series["load"].append(after.load)
            series["dropped"].append(dropped / max(after.frames - before.frames, 1))
            skipped = after.samples_skipped - before.samples_skipped
            series["lost"].append((lost + skipped) / max(lost + after.samples - before.samples, 1))
        return series
