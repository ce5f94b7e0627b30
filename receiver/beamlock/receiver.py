"""The whole receiver in one process, for scripts, and the part of it that each worker runs."""

import math
from collections.abc import Container, Iterator

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from beamlock.antennas.locator import Locator
from beamlock.config import Config
from beamlock.deferred import AnySamples
from beamlock.dtypes import Samples
from beamlock.results import Frame
from beamlock.sequencer import Sequencer
from beamlock.simd.jit import load_kernels
from beamlock.standards import describe
from beamlock.standards.native.methods.method import Equalizer
from beamlock.standards.standard import FrameSpan, Options, Standard

# Few enough that a frame is still in the cache after the search, and enough to be worth a call.
_PIECE_ANTENNA_SAMPLES = 1 << 17


class StretchReceiver:
    """The configured standard, and how a stream is cut up for it. It remembers no sample."""

    def __init__(self, config: Config, equalizer: Equalizer | None = None) -> None:
        description = describe(config)
        self.standard = description.receiver(config, equalizer)
        blocks = description.frame_blocks(config)
        self._locator = Locator(config, blocks) if config.needs_channels else None
        stretch = self.standard.stretch_samples
        self.piece_samples = stretch * max(
            _PIECE_ANTENNA_SAMPLES // (stretch * config.array.antennas), 1
        )
        """How much to hand to `receive` at once: a whole number of stretches."""

    def warm_up(self) -> None:
        """Load every kernel and make every plan now, so that no frame has to wait for one."""
        load_kernels()
        self.standard.warm_up()

    def first_stretch(self, first_sample: int) -> int:
        """Where the search of a stream begins. A frame may be placed just before the stream."""
        earliest = first_sample - self.standard.same_frame_samples
        return earliest - earliest % self.standard.stretch_samples

    def whole_until(self, end: int) -> int:
        """The stretches before this have their whole margin in a stream that reaches `end`."""
        last = end - self.standard.after_samples
        return last - last % self.standard.stretch_samples

    def last_until(self, end: int) -> int:
        """The stretches before this hold all of a stream that reaches `end`."""
        return end + -end % self.standard.stretch_samples

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        for first in range(start, stop, self.piece_samples):
            yield first, min(first + self.piece_samples, stop)

    def reach(self, start: int, stop: int, first_sample: int, end: int) -> tuple[int, int]:
        """What these stretches read of a stream that runs from `first_sample` to `end`."""
        first = max(start - self.standard.before_samples, first_sample)
        return first, max(min(stop + self.standard.after_samples, end), first)

    def receive(
        self, samples: AnySamples, first_sample: int, start: int, stop: int, options: Options
    ) -> list[Frame]:
        first, end = self.reach(start, stop, first_sample, first_sample + len(samples))
        window = samples[first - first_sample : end - first_sample]
        frames = self.standard.receive(window, first, start, stop, options) if len(window) else []
        if self._locator is None:
            return frames
        return [self._locator(frame) for frame in frames if options.working_on(frame.sample)]


class EarlyGate:
    """Admits the frames of unfinished stretches that need no sample from `end` on.

    Those in `taken` were admitted before. If the stream `is_stalled`, it is enough that a frame
    is whole. Frames leave in order, so none is due after one that has to wait.
    """

    def __init__(self, end: int, taken: Container[int], is_stalled: bool = False) -> None:
        self._end, self._taken, self._is_stalled = end, taken, is_stalled
        self._admitted: list[FrameSpan] = []
        self.horizon = end
        """Where the first frame that has to wait begins."""
        self.next_settled: int | None = None
        """When a frame that has to wait will first be settled."""

    def __call__(self, span: FrameSpan) -> bool:
        if span.sample in self._taken or span.sample > self.horizon:
            return False
        if (span.stop if self._is_stalled else span.settled) > self._end:
            self.next_settled = min(self.next_settled or span.settled, span.settled)
            self.hold_from(span.sample)
            return False
        self._admitted.append(span)
        return True

    def hold_from(self, sample: int) -> None:
        self.horizon = min(self.horizon, sample)

    def due(self, reports: list[Frame], standard: Standard) -> tuple[list[Frame], list[int]]:
        """The reports that may leave now, and the frames that need not be admitted again."""
        reach = standard.same_frame_samples
        if self._is_stalled and standard.frames_overlap:
            # The rest of a frame that is still on air may yet mend a packet that it overlaps.
            overlapped = [span.sample for span in self._admitted if span.stop > self.horizon]
            first = min(overlapped, default=math.inf) - reach
            for frame in reports:
                if frame.sample >= first and not all(user.crc_ok for user in frame.users):
                    self.hold_from(frame.sample)
        done = [span.sample for span in self._admitted if span.sample + reach < self.horizon]
        return [frame for frame in reports if frame.sample < self.horizon], done


class Receiver:
    """Finds and decodes frames in samples shaped [instant, antenna].

    With `symbols`, each result holds its user's equalized data symbols; with `channels`, its
    channel; with `paths`, the arrival and bearing of its first path. `method` is an estimator and
    detector of the caller's own, which takes the place of `sync.method`.
    """

    def __init__(
        self,
        config: Config,
        *,
        symbols: bool = False,
        channels: bool = False,
        paths: bool = False,
        method: Equalizer | None = None,
    ) -> None:
        if method is not None and not callable(getattr(method, "equalize", None)):
            raise TypeError(f"method must have equalize(blocks), and {method!r} has not")
        publish = config.publish
        publish = replace(
            publish, channels=channels or publish.channels, paths=paths or publish.paths
        )
        config = replace(config, publish=publish)
        self._antennas, self._options = (
            config.array.antennas,
            Options(symbols, config.needs_channels),
        )
        self._stretches = StretchReceiver(config, method)
        self._standard = self._stretches.standard
        self._sequencer = Sequencer(config, self._standard)
        self._begin()

    def _begin(self) -> None:
        self._held: Samples = np.zeros((0, self._antennas), np.complex64)
        self._first_sample = 0
        self._next_stretch = self._stretches.first_stretch(0)
        self._taken_early: set[int] = set()
        self._look_again_at = self._standard.notice_samples

    def feed(self, samples: ArrayLike) -> list[Frame]:
        """Take the stream's next samples, and return the frames that they complete."""
        self._take_in(samples)
        frames = self._finish_stretches(self._stretches.whole_until(self._end))
        frames += self._look_ahead()
        spent = max(self._next_stretch - self._standard.before_samples - self._first_sample, 0)
        # A copy, because the caller may use its buffer again.
        self._held = self._held[spent:].copy()
        self._first_sample += spent
        return frames

    def flush(self) -> list[Frame]:
        """End the stream and return its last frames. The next `feed` starts at sample 0."""
        frames = self._finish_stretches(self._stretches.last_until(self._end))
        frames += self._sequencer.end_segment()
        self._sequencer.restart()
        self._begin()
        return frames

    def decode(self, samples: ArrayLike) -> list[Frame]:
        """`feed` and `flush` in one, for a whole capture."""
        self._take_in(samples)
        return self.flush()

    @property
    def _end(self) -> int:
        return self._first_sample + len(self._held)

    def _take_in(self, samples: ArrayLike) -> None:
        new = self._checked(samples)
        self._held = np.concatenate([self._held, new]) if len(self._held) else new

    def _finish_stretches(self, until: int) -> list[Frame]:
        taken, frames = self._taken_early, []
        options = self._options._replace(admit=lambda span: span.sample not in taken)
        for start, stop in self._stretches.pieces(self._next_stretch, until):
            reports = self._stretches.receive(self._held, self._first_sample, start, stop, options)
            frames += self._sequencer.add(reports, stop)
            self._next_stretch = stop
        oldest = self._next_stretch - self._standard.same_frame_samples
        self._taken_early = {sample for sample in taken if sample >= oldest}
        return frames

    def _look_ahead(self) -> list[Frame]:
        """The frames that are already certain in stretches that are not."""
        end, start = self._end, self._next_stretch
        if end < self._look_again_at:
            return []
        gate = EarlyGate(end, self._taken_early)
        stop, options = self._stretches.last_until(end), self._options._replace(admit=gate)
        reports = self._stretches.receive(self._held, self._first_sample, start, stop, options)
        reports, done = gate.due(reports, self._standard)
        self._taken_early.update(done)
        soonest_new = end + self._standard.notice_samples
        self._look_again_at = min(gate.next_settled or soonest_new, soonest_new)
        return self._sequencer.add(reports, start, settled=True)

    def _checked(self, samples: ArrayLike) -> Samples:
        array = np.asarray(samples)
        if array.ndim == 1 and self._antennas == 1:
            array = array[:, None]
        if array.ndim != 2 or array.shape[1] != self._antennas:
            raise ValueError(
                f"samples have shape {array.shape}, but array.antennas is {self._antennas}: "
                f"give them as [instant, antenna]"
            )
        if array.dtype.kind != "c":
            raise ValueError(f"samples must be complex, not {array.dtype}: join I and Q first")
        return np.ascontiguousarray(array, np.complex64)
