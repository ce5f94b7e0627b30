"""Finds the frames of a stretch of time, with no hint of timing, noise power or who is sending.

The energy detector says where a frame may begin, a loose search proposes instants there, and a
test of that one block confirms and places each.
"""

from operator import attrgetter

import numpy as np

from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.deferred import AnySamples
from beamlock.dtypes import Floats, Samples
from beamlock.standards.native.acquisition.coarse_search import LEAST_ANTENNAS, CoarseSearch
from beamlock.standards.native.acquisition.confirm import Confirmer, DetectedFrame
from beamlock.standards.native.acquisition.energy_detector import EnergyDetector
from beamlock.standards.native.acquisition.search import SectionSearch, standing_out
from beamlock.standards.native.layout import layout_of

# Each stretch must find its first frame unaided, but a frame may have to wait for its stretch's
# end. So a stretch has as many frames as fit in so many antenna-samples, within these bounds.
_STRETCH_ANTENNA_SAMPLES = 1 << 20
_LEAST_STRETCH_FRAMES, _MOST_STRETCH_FRAMES = 2, 6
# A user with this much of its best evidence has most of its paths within the window.
_NEAR_SHARE = 0.5


class FrameFinder:
    """Keeps nothing from one call to the next. Its sizes mean what they do in `Standard`.

    With `overlaps` it goes on looking, under a frame, for the users who are not in it.
    """

    def __init__(self, config: Config, *, overlaps: bool = False) -> None:
        self._waveform = waveform = config.waveform
        self._taps, self._overlaps = config.taps, overlaps
        self._antennas, self._users = config.array.antennas, len(config.users)
        layout = layout_of(config)
        self._read, self._gate = WindowReader(config), EnergyDetector(config)
        self._confirmer = Confirmer(config, layout)
        self._search = SectionSearch(config, layout, self._confirmer.law)
        self._coarse_search = (
            CoarseSearch(config, layout, self._search.instants)
            if self._antennas >= LEAST_ANTENNAS
            else None
        )
        # A prefix repeats the training's end, which makes a weaker peak one block early.
        self._peak_span = waveform.fft_size + 2 * self._taps
        frames = _STRETCH_ANTENNA_SAMPLES // (waveform.frame_samples * self._antennas)
        frames = min(max(frames, _LEAST_STRETCH_FRAMES), _MOST_STRETCH_FRAMES)
        # One block more, or frames sent back to back could all lie on a border.
        self.stretch_samples = frames * waveform.frame_samples + waveform.block_samples
        self.same_frame_samples = waveform.block_samples
        margin = 2 * self._taps + self._read.margin_samples
        self.before_samples = waveform.block_samples + margin + self._gate.before_samples
        self.after_samples = margin + self._peak_span
        self.after_samples += max(self._gate.after_samples, self._search.instants)
        """No sample further than this from a frame's start can change what is found of it."""

    def warm_up(self) -> None:
        self._confirmer.warm_up(np.zeros((self._waveform.fft_size, self._antennas), np.complex64))

    def find(
        self, samples: AnySamples, first_sample: int, start: int, stop: int
    ) -> list[DetectedFrame]:
        """The frames that begin from `start` to `stop`, in order, cut-short ones too.

        `samples[instant, antenna]` begins at `first_sample`, and is not calibrated. Two calls
        may place a frame differently, so one that lies just before a border can come from both.
        """
        earliest = max(start, first_sample) - self._waveform.block_samples
        # The search proposes a window's first path, which may come `taps` after the start.
        latest = min(stop + self._taps, first_sample + len(samples))
        walk = _Walk(samples, first_sample, earliest, self._users)
        for run in self._gate(samples, first_sample, earliest, latest):
            walk.cursor = max(walk.cursor, run.start - self._taps)
            if self._coarse_search and run.start == earliest:
                self._skip_ahead(walk, self._coarse_search)
            while (cursor := max(walk.cursor, min(walk.free_from))) < run.stop:
                walk.cursor, due, walk.due = cursor, walk.due, None
                if due is None or cursor > due or not self._take_whole(walk, due, reach=1):
                    self._search_section(walk, run.stop)
        slack = 2 * self._taps
        found = [each for each in walk.found if start - slack <= each.start < stop]
        return sorted(found, key=attrgetter("start"))

    def _block(self, walk: "_Walk", start: int, count: int) -> Samples:
        first = start + self._waveform.cyclic_prefix - walk.first_sample
        return self._read(walk.samples, first, count)

    def _take_whole(self, walk: "_Walk", start: int, reach: int) -> bool:
        """Take a plain frame of all users at `start`, which saves searching around it."""
        block = self._block(walk, start, self._waveform.fft_size)
        if found := self._confirmer.unsearched(block, start, reach):
            self._take(walk, found)
        return found is not None

    def _skip_ahead(self, walk: "_Walk", coarse_search: CoarseSearch) -> None:
        """Nobody can have begun a frame within a frame's length before one of all users."""
        first = walk.cursor + self._waveform.cyclic_prefix - walk.first_sample
        count = self._waveform.frame_samples - 2 * self._taps
        self._take_whole(
            walk, walk.cursor + coarse_search(walk.samples, first, count) - first, self._taps
        )

    def _search_section(self, walk: "_Walk", stop: int) -> None:
        origin, span, size = walk.cursor, self._peak_span, self._waveform.fft_size
        waits = [free_from - origin for free_from in walk.free_from]
        users = np.array([k for k, wait in enumerate(waits) if wait < self._search.positions])
        evidence = self._search(self._block(walk, origin, self._search.instants), users)
        _silence(evidence, waits)
        scores, first = standing_out(evidence, *self._confirmer.levels)
        while first < min(
            limit := self._usable(walk.last_end - origin), stop + self._taps - origin
        ):
            peak = first
            while higher := int(scores[peak : peak + span].argmax()):
                peak += higher
            if first > 0 and peak + span > scores.size:
                walk.cursor = origin + (first if self._overlaps else peak)
                if peak + self._taps < scores.size and max(waits) <= first:
                    self._take_whole(walk, origin + peak, self._taps)
                return
            near = self._peaking_near(evidence, peak, waits)
            found = self._confirmer(lambda at: self._block(walk, at, size), origin + peak, near)
            if found:
                self._take(walk, found)
                waits = [free_from - origin for free_from in walk.free_from]
                if min(waits) >= scores.size:
                    walk.cursor = origin + scores.size
                    return
                _silence(evidence, waits)
                evidence[list(found.users), max(peak - span, 0) : peak + 2 * self._taps] = 0
            faint = [user for user in near if evidence[user, peak] < self._confirmer.levels[0]]
            evidence[faint if found else near, first : peak + self._taps] = 0
            evidence[:, peak] = 0
            scores, first = standing_out(evidence, *self._confirmer.levels)
        walk.cursor = origin + min(limit, first)

    def _usable(self, last_end: int) -> int:
        """How many of a section's positions count: the band falling silent begins a new one.

        A loud frame in the same section would drown a much weaker one that follows it.
        """
        return last_end if 0 < last_end < self._search.positions else self._search.positions

    def _peaking_near(self, evidence: Floats, peak: int, waits: list[int]) -> list[int]:
        """The users who may be in a frame at `peak`: all but those who show better close by."""
        if not self._overlaps:
            return list(range(self._users))
        best = evidence[:, max(peak - self._peak_span, 0) : peak + self._peak_span].max(axis=1)
        is_near = (evidence[:, peak] >= _NEAR_SHARE * best) | (best < self._confirmer.levels[0])
        return [user for user, wait in enumerate(waits) if wait <= peak and is_near[user]]

    def _take(self, walk: "_Walk", found: DetectedFrame) -> None:
        if walk.found and abs(apart := found.start - walk.found[-1].start) <= self._taps // 2:
            # More users of the last frame, who showed only at a place of their own.
            last = walk.found.pop()
            found = DetectedFrame(
                last.start,
                found.users | last.users,
                last.proven | found.proven,
                last.is_compact and found.is_compact and abs(apart) <= 1,
            )
        walk.found.append(found)
        due = found.start + self._waveform.frame_samples
        has_everyone = len(found.users) == self._users
        walk.due = due if has_everyone and found.is_proven else None
        walk.last_end = max(walk.last_end, due - self._taps)
        # A frame that may be none must hide no other.
        if found.is_proven:
            for user in found.users if self._overlaps else range(self._users):
                walk.free_from[user] = due - self._taps


def _silence(evidence: Floats, waits: list[int]) -> None:
    for user, wait in enumerate(waits):
        if wait > 0:
            evidence[user, :wait] = 0


class _Walk:
    """One pass over the samples. Positions are those of frames' starts."""

    def __init__(self, samples: AnySamples, first_sample: int, cursor: int, users: int) -> None:
        self.samples, self.first_sample, self.cursor = samples, first_sample, cursor
        self.free_from = [cursor] * users
        """For each user: nobody sends two frames at once."""
        self.last_end = cursor
        self.due: int | None = None
        """Where the next frame would follow at once, after one with every user in it."""
        self.found: list[DetectedFrame] = []
