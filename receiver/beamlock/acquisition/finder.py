"""Finds frames in a stream, with no hint of timing, noise power or who is sending."""

import math
from typing import NamedTuple

import numpy as np

from beamlock.acquisition.confirm import Confirmer
from beamlock.acquisition.search import SegmentSearch, standing_out
from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.waveform.layout import Layout

# Short blocks lose so much to guards and coarse CFOs that no more than this can be asked for.
_HIGHEST_SEARCH_SHARE = 0.6


class _Found(NamedTuple):
    start: int
    has_everyone: bool


class FrameFinder:
    """A loose search proposes instants, and a test of that one block confirms and places each.

    Segments follow from the run's start and the frames found, never from how the samples were
    handed in, so the result is the same for any chunking.
    """

    def __init__(self, config: Config) -> None:
        self._waveform, self._taps = config.waveform, config.taps
        self._antennas = config.array.antennas
        layout = Layout(config.waveform)
        self._read = WindowReader(config)
        self._confirmer = Confirmer(config, layout)
        self._search = SegmentSearch(config, layout, self._confirmer.law)
        self._alone, self._together = self._search_levels(config)
        # A prefix repeats the training's end, which makes a weaker peak one block early.
        self._peak_span = self._waveform.fft_size + 2 * self._taps
        # The decoder may move a frame by up to `taps`.
        self._margin = config.taps + self._read.margin_samples
        self._behind = self._waveform.cyclic_prefix + self._taps + self._margin
        self.lookahead_samples = (
            self._waveform.frame_samples + self._search.instants + self._behind + self._margin
        )
        self.restart(0)

    def _search_levels(self, config: Config) -> tuple[float, float]:
        """Thresholds for the best user's evidence and for all users' together."""
        law, beams, users = self._confirmer.law, self._confirmer.beam_count, len(config.users)
        log_rate = math.log(config.sync.false_alarm_rate) / 2 - math.log(2)
        log_trials = math.log(self._confirmer.trial_cfos.size)
        alone = law.least_evidence(beams, log_rate - log_trials - math.log(users))
        if law.mean < _HIGHEST_SEARCH_SHARE / 2:
            alone = min(alone, law.evidence(_HIGHEST_SEARCH_SHARE))
        return alone, law.least_evidence(beams * users, log_rate - users * log_trials)

    def restart(self, first_sample: int) -> None:
        """Begin a new run of samples without gaps."""
        self._pending: int | None = None
        self._is_steady = False
        """Whether the last frame came when it was due, with every user in it."""
        self._look_from(first_sample)

    def _look_from(self, due: int) -> None:
        # The cursor is where an FFT window may begin, a prefix after its frame.
        self._cursor = due - self._taps

    @property
    def _due(self) -> int:
        return self._cursor + self._taps

    @property
    def keep_from(self) -> int:
        """The oldest sample that the search, or a frame that it may yet report, needs."""
        if self._pending is not None:
            return self._pending - self._margin
        return self._cursor - self._behind

    @property
    def has_unfinished_frame(self) -> bool:
        """Whether a frame has begun whose end has not come."""
        return self._pending is not None

    def warm_up(self) -> None:
        """Compile or load the kernels."""
        silence = np.zeros((self._search.instants, self._antennas), np.complex64)
        standing_out(self._search(silence), self._alone, self._together)
        self._confirmer.score(silence[: self._waveform.fft_size])
        self._confirmer.fits(silence[: self._waveform.fft_size])

    def find(
        self, samples: Samples, first_sample: int, *, pause: bool = False, final: bool = False
    ) -> list[int]:
        """The starts of the frames that are now complete.

        `samples[instant, antenna]` runs from `first_sample` to the newest sample. With `pause`
        the stream has stalled, so nothing waits for look-ahead. With `final` the run ends here.
        """
        end = first_sample + len(samples)
        # The last frame of a run may lack as many samples as its channel delayed it.
        spare = -self._waveform.cyclic_prefix if final else 0 if pause else self._margin
        starts: list[int] = []
        while True:
            if self._pending is None:
                whole = self._cursor + self._search.instants + self._read.margin_samples <= end
                if not (whole or ((pause or final) and self._cursor < end)):
                    return starts
                found, cursor = self._search_on(samples, first_sample)
                if not (whole or final) and (
                    found is None or found.start + self._waveform.frame_samples > end
                ):
                    return starts
                if found is None:
                    self._cursor, self._is_steady = cursor, False
                    continue
                self._pending = found.start
                self._is_steady = found.has_everyone and abs(found.start - self._due) <= 1
            due = self._pending + self._waveform.frame_samples
            if due + spare > end:
                return starts
            starts.append(self._pending)
            self._pending = None
            self._look_from(due)

    def _search_on(self, samples: Samples, first_sample: int) -> tuple[_Found | None, int]:
        """The next frame if it is near, and where to go on if not."""
        if self._is_steady:
            first = self._due + self._waveform.cyclic_prefix - first_sample
            block = self._read(samples, first, self._waveform.fft_size)
            is_plain, evidence, offset = self._confirmer.score_unsearched(block)
            if is_plain and abs(offset) <= 1 and evidence.min() > self._alone:
                return _Found(self._due + offset, has_everyone=True), self._cursor
        return self._search_segment(samples, first_sample)

    def _search_segment(self, samples: Samples, first_sample: int) -> tuple[_Found | None, int]:
        origin = self._cursor - first_sample
        evidence = self._search(self._read(samples, origin, self._search.instants))
        scores, has_candidate = standing_out(evidence, self._alone, self._together)
        peak = 0
        while has_candidate and (above := np.flatnonzero(scores[peak:])).size:
            peak += int(above[0])
            while higher := int(np.argmax(scores[peak : peak + self._peak_span])):
                peak += higher
            if peak > 0 and peak + self._peak_span > scores.size:
                return None, self._cursor + peak
            offset = self._confirm(samples, origin + peak)
            if offset is not None:
                start = self._cursor + peak + offset - self._waveform.cyclic_prefix
                return _Found(start, evidence[:, peak].min() > self._alone), self._cursor
            peak += self._taps
        return None, self._cursor + scores.size

    def _confirm(self, samples: Samples, first: int) -> int | None:
        """How far to move the window, or None if this is no training block."""
        size = self._waveform.fft_size
        is_plain, evidence, offset = self._confirmer.score(self._read(samples, first, size))
        if is_plain or (
            standing_out(evidence.astype(np.float32)[:, None], self._alone, self._together)[1]
            and self._confirmer.fits(self._read(samples, first + offset, size))
        ):
            return offset
        return None
