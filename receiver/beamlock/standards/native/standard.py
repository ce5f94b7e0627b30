"""Our own waveform as a `Standard`."""

from dataclasses import replace

from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.recovery.loop import Budget
from beamlock.results import Frame
from beamlock.standards.native.acquisition.confirm import DetectedFrame
from beamlock.standards.native.acquisition.finder import FrameFinder
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.native.methods.method import Equalizer
from beamlock.standards.native.untimed.chain import Chain, ChainDecoder
from beamlock.standards.native.untimed.frame import is_disturbed
from beamlock.standards.standard import FrameSpan, Options


class BeamlockStandard:
    """Finds our frames, and decodes each alone or in its chain of overlaps.

    An `equalizer` takes the place of the configured method.
    """

    def __init__(self, config: Config, equalizer: Equalizer | None = None) -> None:
        self._decoder = decoder = FrameDecoder(config, equalizer)
        self._ids = [user.id for user in config.users]
        self._antennas, self._effort = config.array.antennas, config.sync.effort
        self.frames_overlap = (
            config.sync.timing == "any" and len(config.users) > 1 and not decoder.is_single_pass
        )
        self._finder = finder = FrameFinder(config, overlaps=self.frames_overlap)
        self._chains = ChainDecoder(config, finder, decoder) if self.frames_overlap else None
        waveform, margin = config.waveform, decoder.margin_samples
        self._frame_samples = waveform.frame_samples
        # The last frame of a stream may lack as many samples as its channel delayed it.
        self._least_samples = waveform.frame_samples - waveform.cyclic_prefix
        self._settle_samples = max(finder.after_samples, waveform.frame_samples + margin)
        self.stretch_samples = finder.stretch_samples
        self.same_frame_samples = finder.same_frame_samples
        self.before_samples = max(finder.before_samples, finder.same_frame_samples + margin)
        self.after_samples = max(finder.after_samples, self._settle_samples)
        self.notice_samples = waveform.frame_samples - waveform.block_samples
        if self._chains:
            self.before_samples = max(self.before_samples, self._chains.before_samples)
            self.after_samples = max(self.after_samples, self._chains.after_samples)

    def warm_up(self) -> None:
        self._finder.warm_up()
        self._decoder.warm_up()
        if self._chains:
            self._chains.warm_up()

    def receive(
        self, samples: AnySamples, first_sample: int, start: int, stop: int, options: Options
    ) -> list[Frame]:
        frames = []
        # A chain may never end, so the stretches cut it.
        for low in range(start, stop, self.stretch_samples):
            stretch = range(low, low + self.stretch_samples)
            detections = self._finder.find(samples, first_sample, stretch.start, stretch.stop)
            if self._chains is None:
                for found in detections:
                    if self._admits(options, found.start, first_sample + len(samples)):
                        frames += self._aligned(samples, first_sample, found, options)
                continue
            for run in self._chains.split(detections):
                chain = Chain(samples, first_sample, stretch, run)
                frames += self._untimed(self._chains, chain, options)
        return frames

    def _admits(self, options: Options, start: int, end: int, settled: int | None = None) -> bool:
        span = FrameSpan(
            start, start + self._least_samples, settled or start + self._settle_samples
        )
        return options.admit(span) and span.stop <= end

    def _aligned(
        self,
        samples: AnySamples,
        first_sample: int,
        found: DetectedFrame,
        options: Options,
        budget: Budget | None = None,
    ) -> list[Frame]:
        first, margin = found.start - first_sample, self._decoder.margin_samples
        low = max(first - margin, 0)
        own = at_hand(samples[low : first + self._frame_samples + margin])
        frame = self._decoder.decode(own, first_sample + low, found.start, options, budget)
        if found.is_proven:
            return [frame]
        # A single pass proves a user only within a frame that is known to be one.
        is_sure = any(user.crc_ok or not self._decoder.is_single_pass for user in frame.users)
        return [frame] if is_sure else []

    def _untimed(self, decoder: ChainDecoder, chain: Chain, options: Options) -> list[Frame]:
        """The admitted frames of a chain. Each gives the same, whichever others are admitted."""
        samples, first_sample, _, detections = chain
        end, first = first_sample + len(samples), detections[0]
        if len(detections) == 1 and len(first.users) == len(self._ids) and first.is_compact:
            is_admitted = self._admits(options, first.start, end)
            return self._aligned(samples, first_sample, first, options) if is_admitted else []
        settled = detections[-1].start + self.after_samples
        verdicts = {f.start: self._admits(options, f.start, end, settled) for f in detections}
        if not any(verdicts.values()):
            return []
        budget = Budget.for_frames(len(detections), self._effort, options.may_retry)
        best, is_final = self._alone(decoder, chain, options, budget)
        if not is_final:
            best = max(decoder.decode(chain, options, budget), best, key=_packets)
        frames: list[Frame] = []
        for frame in best:
            nearest = min(verdicts, key=lambda start: abs(start - frame.sample))
            if abs(nearest - frame.sample) <= decoder.shift_samples:
                is_admitted = verdicts[nearest]
            else:
                is_admitted = self._admits(options, frame.sample, end, settled)
            if is_admitted:
                is_skipped = budget.was_refused and not all(user.crc_ok for user in frame.users)
                tally = {} if frames else budget.tally
                frames.append(replace(frame, retries_skipped=is_skipped, remedies=tally))
        return frames

    def _alone(
        self, decoder: ChainDecoder, chain: Chain, options: Options, budget: Budget
    ) -> tuple[list[Frame], bool]:
        """What the aligned decoder makes of a single frame, and whether that has the air to itself.

        A first attempt that succeeds saves looking into the stretches on either side.
        """
        samples, first_sample, _, (found, *later) = chain
        if later:
            return [], False
        shown = {self._ids[user] for user in found.users}

        def verdict(frames: list[Frame]) -> tuple[bool, bool]:
            """Whether all who show have passed, and whether another may lie beneath them."""
            users = frames[0].users if frames else ()
            passed = [user for user in users if user.crc_ok]
            is_whole = 0 < len(passed) == len(users) and shown <= {user.user for user in users}
            return is_whole, max(len(users), len(shown)) < len(self._ids) and any(
                is_disturbed(u.snr_db, u.sinr_db, self._antennas, len(shown)) for u in passed
            )

        frames = self._aligned(samples, first_sample, found, options, Budget(0))
        is_whole, may_hide = verdict(frames)
        if is_whole and not (may_hide or options.channels):
            return frames, True
        if decoder.neighbours(chain):
            return frames, False
        if is_whole and not may_hide:
            return frames, True
        frames = self._aligned(samples, first_sample, found, options, budget)
        is_whole, may_hide = verdict(frames)
        return frames, not may_hide if is_whole else found.is_compact


def _packets(frames: list[Frame]) -> int:
    return sum(user.crc_ok for frame in frames for user in frame.users)
