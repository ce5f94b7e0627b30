"""From a chain of frames that overlap to what each user sent.

Most pass as soon as the others are nulled in space. The rest get the remedies for overlaps, and
then those of the aligned decoder, all from one budget.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from msgspec import structs

from beamlock.antennas.clipping import clipped_share
from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.recovery.loop import Budget, recover
from beamlock.recovery.overlap import OVERLAP_REMEDIES
from beamlock.recovery.overlap.frame import Medium, ReadSamples
from beamlock.recovery.overlap.state import Overlap
from beamlock.recovery.overlap.stream import ArrayStream
from beamlock.results import Frame
from beamlock.simd.lanes import LANES
from beamlock.standards.native.acquisition.confirm import DetectedFrame
from beamlock.standards.native.acquisition.finder import FrameFinder
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.native.untimed.frame import RINGING_SAMPLES, Separator, UntimedFrame
from beamlock.standards.native.untimed.group import GroupReporter, groups
from beamlock.standards.standard import Options


class Chain(NamedTuple):
    """Frames of one stretch that each begin during the one before, and their samples."""

    samples: AnySamples
    first_sample: int
    stretch: range
    detections: list[DetectedFrame]


class ChainDecoder:
    """Decodes each chain on its own."""

    def __init__(self, config: Config, finder: FrameFinder, decoder: FrameDecoder) -> None:
        self._finder, self._separate = finder, Separator(config)
        self._grid = grid = self._separate.grid
        self._residual_finder, self._decoder, self._calibrate = finder, decoder, None
        self.shift_samples = self._separate.margin_samples + 2 * grid.taps
        """How far a frame may move from where it was found: by its timing, group and decoder."""
        self._margin = margin = self.shift_samples + grid.taps + 2 * RINGING_SAMPLES
        if config.array.calibration:
            # A residual is calibrated already.
            plain = structs.replace(config, array=structs.replace(config.array, calibration=None))
            self._residual_finder = FrameFinder(plain, overlaps=True)
            self._decoder, self._calibrate = FrameDecoder(plain), WindowReader(config)
            margin += self._calibrate.margin_samples
        self._report = GroupReporter(self._separate, self._decoder)
        length = grid.frame_samples
        self._least_gap = length - grid.block_samples // 2
        self.before_samples = length + max(finder.before_samples, margin)
        self.after_samples = length + max(finder.after_samples, length + margin + LANES)

    def warm_up(self) -> None:
        if self._calibrate:
            self._residual_finder.warm_up()
            self._decoder.warm_up()

    def split(self, detections: Iterable[DetectedFrame]) -> Iterator[list[DetectedFrame]]:
        """Into chains. `detections` are in order."""
        chain: list[DetectedFrame] = []
        for found in detections:
            if chain and found.start - chain[-1].start >= self._least_gap:
                yield chain
                chain = []
            chain.append(found)
        if chain:
            yield chain

    def neighbours(self, chain: Chain) -> list[DetectedFrame]:
        """The frames of other stretches that overlap the chain."""
        reach, stretch = self._reach(chain), chain.stretch
        return [
            found
            for start, stop in ((reach.start, stretch.start), (stretch.stop, reach.stop))
            if start < stop
            for found in self._finder.find(chain.samples, chain.first_sample, start, stop)
        ]

    def decode(self, chain: Chain, options: Options, budget: Budget) -> list[Frame]:
        with np.errstate(all="ignore"):
            overlap = self._first_attempt(chain, options)
            neighbours, foreign = cache(lambda: self.neighbours(chain)), set[int]()
            if options.channels or (
                self._is_troubled(overlap, chain.detections)
                and self._is_troubled(overlap, chain.detections + neighbours())
            ):
                known = [member.frame for member in overlap.members]
                for other in self._read(overlap.residual.read, neighbours(), known, options):
                    overlap.add(other)
                    foreign.add(other.found_at)
                recover(overlap, OVERLAP_REMEDIES, budget)
            # It is too late for an earlier stretch's frames, and the next may yet get a packet.
            wanted = [
                member
                for member in overlap.members
                if member.found_at not in foreign
                and member.found_at >= overlap.medium.reported.start
                and (member.frame.passed or member.found_at < chain.stretch.stop)
            ]
            frames = []
            for group in groups(wanted, self._grid.taps):
                if all(map(overlap.may_work_on, group.members)):
                    on_air = [each.frame for each in overlap.members if each not in group.members]
                    elsewhere = self._users_near(group.start, on_air)
                    elsewhere -= {each.frame.user for each in group.members}
                    frame = self._report(group, overlap, elsewhere, options, budget)
                    first = max(group.start + self._grid.cyclic_prefix - chain.first_sample, 0)
                    training = at_hand(chain.samples[first:][: self._grid.fft_size])
                    frames.append(replace(frame, clipped=clipped_share(training)))
        return [frame for frame in frames if frame.users]

    def _first_attempt(self, chain: Chain, options: Options) -> Overlap[UntimedFrame]:
        """One round, in which each user nulls the others."""
        detections, reach = chain.detections, self._reach(chain)
        low = max(detections[0].start - self.before_samples - chain.first_sample, 0)
        stream = ArrayStream(chain.samples[low:], chain.first_sample + low, self._calibrate)
        stream = stream.until(detections[-1].start + self.after_samples)

        first, last = detections[0].start - self._margin, detections[-1].start + self._margin
        window = stream.read(first, last + self._grid.frame_samples - first)
        stream, taps = replace(stream, ready=(first, window)), self._grid.taps

        def find(read: ReadSamples, span: range, known: list[UntimedFrame]) -> list[UntimedFrame]:
            start, stop = max(span.start, reach.start), min(span.stop, reach.stop, stream.stop)
            if start >= stop:
                return []
            first = max(start - self._finder.before_samples, stream.first_sample)
            window = read(
                first, max(min(stop + self._finder.after_samples, stream.stop) - first, 0)
            )
            found = self._residual_finder.find(window, first, start, stop)
            return self._read(read, found, known, options)

        reported = range(min(chain.stretch.start, detections[0].start), chain.stretch.stop)
        medium = Medium(find, len(self._grid.users), self._least_gap, reported, options.working_on)
        nobodys = [range(f.start - taps, f.start + taps) for f in detections if not f.users]
        frames = self._read(stream.read, detections, [], options)
        return Overlap(stream.read, medium, frames, nobodys)

    def _read(
        self,
        read: ReadSamples,
        detections: list[DetectedFrame],
        known: Sequence[UntimedFrame],
        options: Options,
    ) -> list[UntimedFrame]:
        """The frames of the users who show there, and are not known to be on the air already."""
        tried: list[UntimedFrame] = []
        for found in detections:
            for user in sorted(found.users.keys() - self._users_near(found.start, known)):
                if options.working_on(found.start):
                    noise_power = tried[0].noise_power if tried else None
                    cfo = found.users[user]
                    tried.append(self._separate(read, user, found.start, cfo, noise_power))
                    tried[-1].was_proven = user in found.proven
        frames: list[UntimedFrame] = []
        for frame in sorted(tried, key=lambda frame: (not frame.passed, frame.error_power)):
            if frame.user not in self._users_near(frame.sample, frames):
                frames.append(frame)
        return frames

    def _is_troubled(self, overlap: Overlap[UntimedFrame], shown: list[DetectedFrame]) -> bool:
        """Whether a frame has failed, or a user who does not show may lie beneath one."""
        users = len({user for found in shown for user in found.users})
        if overlap.wanted or overlap.unexplained:
            return True
        is_anyone_missing = users < len(self._grid.users)
        return is_anyone_missing and any(each.frame.is_disturbed(users) for each in overlap.members)

    def _users_near(self, start: int, frames: Iterable[UntimedFrame]) -> set[int]:
        """Those who cannot begin a frame at `start`, since nobody sends two at once."""
        return {frame.user for frame in frames if abs(frame.sample - start) < self._least_gap}

    def _reach(self, chain: Chain) -> range:
        """Where the frames begin that overlap the chain."""
        first, last = chain.detections[0].start, chain.detections[-1].start
        return range(first - self._least_gap, last + self._least_gap + 1)
