"""The frames of one stretch: a quick pass, then rounds of cancelling and searching what is left.

A header's length is never used to skip samples before a checksum has confirmed it. Frames of the
neighbouring stretches are read too where they may hide one of ours, and are not reported.
"""

from operator import attrgetter

import numpy as np

from beamlock.standards.standard import FrameSpan, Options
from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.finding.long_training import REACH_SAMPLES, lock_on
from beamlock.standards.wifi.finding.short_training import (
    LOOKAHEAD_SAMPLES,
    Candidate,
    find_candidates,
)
from beamlock.standards.wifi.finding.survey import SEGMENT_SAMPLES, Survey, survey
from beamlock.standards.wifi.finding.whitening import whitened_candidates
from beamlock.standards.wifi.heard import Heard
from beamlock.standards.wifi.ppdu.carriers import HT_TRAINING_AT, SIGNAL_AT
from beamlock.standards.wifi.ppdu.headers import LONGEST_FRAME_SAMPLES
from beamlock.standards.wifi.reading.echo import echo_of
from beamlock.standards.wifi.reading.preamble import DAMAGED, read_preamble

SAME_FRAME_SAMPLES = 32
LOOK_BACK_SAMPLES = LONGEST_FRAME_SAMPLES + -LONGEST_FRAME_SAMPLES % SEGMENT_SAMPLES
_FIRST_LOOK_BACK_SAMPLES = 8 * SEGMENT_SAMPLES
_ROUNDS = 4
# A later standard's frame has further trainings up to here, which look like a frame's start.
_TRAININGS_SAMPLES = 2 * HT_TRAINING_AT
# With no header to vouch for it, a long training must explain this much of the power.
_CONVINCING_SHARE = 0.45

Span = tuple[int, int]


class Stretch:
    def __init__(self, air: Air, start: int, stop: int, options: Options) -> None:
        self._air, self._options = air, options
        # Two stretches may place a frame a little apart, and neither must miss it.
        self._start, self._stop = start - SAME_FRAME_SAMPLES // 2, stop
        self._heard: list[Heard] = []
        self._survey = survey(air, start - SEGMENT_SAMPLES, stop + SEGMENT_SAMPLES)

    def frames(self) -> list[Heard]:
        """Those that begin here and were admitted, in order."""
        self._take(self._survey.candidates)
        if self._options.retries:
            self._look_back()
            self._forget_trainings()
            self._untangle(self._unexplained(self._survey))
        real = [heard for heard in self._heard if self._is_real(heard) and self._admit(heard)]
        self._share_noise()
        return sorted(real, key=attrgetter("sample"))

    def _share_noise(self) -> None:
        """Frames that overlap tell each other the least noise that their trainings have shown."""
        on_air: list[Heard] = []
        for heard in sorted(self._heard, key=attrgetter("sample")):
            on_air = [other for other in on_air if other.stop > heard.sample + SAME_FRAME_SAMPLES]
            for other in on_air:
                least = min(other.quiet_power, other.noise_power, heard.noise_power)
                other.quiet_power = heard.quiet_power = min(least, heard.quiet_power)
                other.is_alone = heard.is_alone = False
            on_air.append(heard)

    def _take(self, candidates: list[Candidate], until: int | None = None) -> list[Heard]:
        """Read the new frames among these, of those that last `until` that sample."""
        new = []
        for candidate in candidates:
            if self._is_known(candidate.sample, REACH_SAMPLES):
                continue
            lock = lock_on(self._air, candidate)
            if lock is None or self._is_known(lock.sample, SAME_FRAME_SAMPLES):
                continue
            if lock.share < _CONVINCING_SHARE and self._is_in_trainings(lock.sample):
                continue
            heard = Heard(read_preamble(self._air, lock, careful=candidate.whitener is not None))
            if until is not None and heard.stop < until:
                continue
            self._heard.append(heard)
            new.append(heard)
            if heard.preamble.header != DAMAGED and (self._admit(heard) or not self._owns(heard)):
                heard.read(self._air)
        return new

    def _is_known(self, sample: int, reach: int) -> bool:
        return any(
            abs(sample - heard.sample) <= reach
            or (heard.is_alone and heard.sample < sample < heard.stop - SIGNAL_AT // 2)
            for heard in self._heard
            if heard.sample - reach <= sample < heard.preamble.stop
        )

    def _is_in_trainings(self, sample: int) -> bool:
        """Whether it may be the further trainings of an HT frame, or of a later standard's."""
        return any(
            heard.has_more_trainings and sample < heard.stop
            for heard in self._heard
            if 0 < sample - heard.sample < _TRAININGS_SAMPLES
        )

    def _owns(self, heard: Heard) -> bool:
        return self._start <= heard.sample < self._stop

    def _admit(self, heard: Heard) -> bool:
        if heard.is_admitted is None and self._owns(heard):
            stop = heard.preamble.stop
            heard.is_admitted = self._options.admit(FrameSpan(heard.sample, stop, stop + SIGNAL_AT))
        return bool(heard.is_admitted)

    def _look_back(self) -> None:
        """Read the frames that are on the air as the stretch begins."""
        first, busy, quiet = self._survey.first_sample, self._survey.busy, self._survey.quiet_energy
        if self._survey.is_coloured:
            self._take(survey(self._air, first - LOOK_BACK_SAMPLES, first, 0.0).candidates, first)
            return
        stop, reach, earliest = first, _FIRST_LOOK_BACK_SAMPLES, first - LOOK_BACK_SAMPLES
        is_busy = bool(busy[0])
        while is_busy and stop > max(earliest, self._air.first_sample):
            start = max(stop - reach, earliest)
            earlier = survey(self._air, start, stop, quiet)
            found = self._take(earlier.candidates[::-1], first)
            is_busy = bool(earlier.busy.all()) and not any(heard.is_alone for heard in found)
            stop, reach = start, 4 * reach

    def _forget_trainings(self) -> None:
        """Looking back finds the later trainings of a frame before it finds the frame."""
        self._heard = [
            heard
            for heard in self._heard
            if heard.passed
            or not any(
                h.is_alone and h.sample < heard.sample < h.stop - SIGNAL_AT for h in self._heard
            )
        ]

    def _unexplained(self, seen: Survey) -> list[Span]:
        """The busy spans outside the frames that were alone on the air."""
        busy = np.concatenate([[False], seen.busy, [False]])
        for heard in self._heard:
            if heard.is_alone:
                low = (heard.sample - SAME_FRAME_SAMPLES - seen.first_sample) // SEGMENT_SAMPLES
                high = (heard.stop + SAME_FRAME_SAMPLES - seen.first_sample) // SEGMENT_SAMPLES
                busy[max(low + 1, 0) : max(high + 2, 0)] = False
        edges = seen.first_sample + SEGMENT_SAMPLES * np.flatnonzero(busy[1:] != busy[:-1])
        return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))

    def _untangle(self, unexplained: list[Span]) -> None:
        # What goes on just after a frame may have begun under it.
        for heard in self._heard:
            if any(0 <= start - heard.stop <= 2 * SEGMENT_SAMPLES for start, _ in unexplained):
                heard.is_alone &= any(
                    0 < h.sample - heard.stop < 3 * SEGMENT_SAMPLES for h in self._heard
                )
        refused = [heard for heard in self._heard if heard.is_admitted is False]
        if refused and not any(heard.is_admitted for heard in self._heard):
            return
        changed, tried = unexplained, set[Heard]()
        for round_ in range(_ROUNDS):
            self._search(changed)
            for heard in sorted(self._heard, key=lambda heard: heard.preamble.lock.gain):
                is_new = heard not in tried or any(heard.overlaps(*span) for span in changed)
                if is_new and not (heard.passed or heard.is_unhandled) and self._matters(heard):
                    self._retry(heard)
                    tried.add(heard)
            changed = self._cancel(doubtful=round_ > 0 or not self._to_cancel(doubtful=False))
            if not changed:
                return
        self._search(changed)

    def _search(self, spans: list[Span]) -> None:
        for start, stop in _merged(spans):
            # A frame that ends the span may have begun in the segment before it.
            start -= 2 * SEGMENT_SAMPLES
            window = self._air.read(start, stop + LOOKAHEAD_SAMPLES - start)
            self._take(find_candidates(window, start)[0])
            if self._air.antennas > 1:
                self._take(whitened_candidates(self._air, start, stop))

    def _matters(self, heard: Heard) -> bool:
        """Whether it is wanted, or may hide a frame that is."""
        if self._owns(heard) and heard.is_admitted is not False:
            return True
        return (heard.sample < self._start < heard.stop) or any(
            other.is_admitted and not other.passed and other.overlaps(heard.sample, heard.stop)
            for other in self._heard
        )

    def _retry(self, heard: Heard) -> None:
        own = self._air.cancelled.pop(id(heard), None)
        heard.read_carefully(self._air)
        if own and not heard.passed:
            self._air.cancelled[id(heard)] = own

    def _to_cancel(self, *, doubtful: bool) -> list[Heard]:
        """With `doubtful`, also the failed frames that lie on another, by their best guesses."""
        failed = [
            h for h in self._heard if not h.passed and not h.is_unhandled and self._matters(h)
        ]
        chosen = []
        for heard in self._heard:
            covers = any(h is not heard and h.overlaps(heard.sample, heard.stop) for h in failed)
            if heard.passed:
                is_new = id(heard) not in self._air.cancelled
                is_due = is_new and (covers or (not heard.is_alone and self._matters(heard)))
            else:
                is_due = doubtful and covers and heard.reading is not None
            if is_due:
                chosen.append(heard)
        return sorted(chosen, key=lambda heard: (not heard.passed, heard.preamble.lock.gain))

    def _cancel(self, *, doubtful: bool) -> list[Span]:
        chosen = self._to_cancel(doubtful=doubtful)
        for heard in chosen:
            assert heard.reading is not None
            self._air.cancelled.pop(id(heard), None)
            self._air.cancelled[id(heard)] = echo_of(self._air, heard.reading)
        return [(heard.sample, heard.stop) for heard in chosen]

    def _is_real(self, heard: Heard) -> bool:
        """A frame that gave no packet may be noise, or a part of another frame."""
        if heard.reading and heard.reading.packets.passed:
            return True
        if self._is_in_trainings(heard.sample):
            return False
        has_header = heard.preamble.header != DAMAGED and heard.preamble.is_credible()
        return has_header or heard.preamble.lock.share > _CONVINCING_SHARE


def _merged(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1] + 4 * SEGMENT_SAMPLES:
            start, before = merged.pop()
            stop = max(stop, before)
        merged.append((start, stop))
    return merged
