"""IEEE 802.11 as a `Standard`: each burst gets a first attempt, and then the remedies."""

import math
from dataclasses import replace

import numpy as np

from beamlock.antennas.clipping import clipped_share
from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.recovery.loop import Budget, recover
from beamlock.recovery.overlap import OVERLAP_REMEDIES
from beamlock.recovery.overlap.frame import Medium, ReadSamples
from beamlock.recovery.overlap.state import Member, Overlap
from beamlock.recovery.overlap.stream import ArrayStream
from beamlock.results import Frame
from beamlock.standards.standard import FrameSpan, Options
from beamlock.standards.wifi.addresses import ANY_ADDRESS
from beamlock.standards.wifi.finding.background import learn_background
from beamlock.standards.wifi.finding.bursts import (
    LOOK_BACK_SAMPLES,
    SAME_FRAME_SAMPLES,
    SETTLING_SAMPLES,
    Burst,
    find_bursts,
    read_preambles,
)
from beamlock.standards.wifi.finding.whitened_search import search_span
from beamlock.standards.wifi.frame import Network, WifiFrame
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    LEGACY_DATA_AT,
    LONG_TRAINING_AT,
    SYMBOL_SAMPLES,
)
from beamlock.standards.wifi.ppdu.encoding import encode
from beamlock.standards.wifi.ppdu.headers import LONGEST_FRAME_SAMPLES, Header
from beamlock.standards.wifi.ppdu.modes import HT_MODES
from beamlock.standards.wifi.reading.preamble import Preamble
from beamlock.standards.wifi.report import FrameReporter

# A frame that crosses into the next stretch is read twice, so stretches are long against most.
_STRETCH_SAMPLES = 1 << 16
_SHORTEST_SAMPLES = LEGACY_DATA_AT + SYMBOL_SAMPLES
_WARM_UP_BYTES = 100


class WifiStandard:
    """Legacy and HT frames from any sender, of which the listed ones are reported."""

    stretch_samples = _STRETCH_SAMPLES
    same_frame_samples = SAME_FRAME_SAMPLES
    notice_samples = LEGACY_DATA_AT
    frames_overlap = True

    def __init__(self, config: Config) -> None:
        read, self._report = WindowReader(config), FrameReporter(config)
        self._calibrate = read if config.array.calibration else None
        self._antennas, self._effort = config.array.antennas, config.sync.effort
        ids = {user.address: user.id for user in config.users}
        anyone = ids.pop(ANY_ADDRESS, None)
        self._network = Network(
            {bytes.fromhex(text.replace(":", "")): id_ for text, id_ in ids.items() if text}, anyone
        )
        self._listed_users = len(ids) if anyone is None else math.inf
        self._settling_samples = SETTLING_SAMPLES + read.margin_samples
        self.before_samples = LOOK_BACK_SAMPLES + self._settling_samples
        self.after_samples = LONGEST_FRAME_SAMPLES + self._settling_samples

    def warm_up(self) -> None:
        packet = mac.with_checksum(bytes(_WARM_UP_BYTES))
        signal = encode(Header(HT_MODES[1], len(packet)), packet, seed=1)
        samples = np.tile(np.pad(signal, signal.size)[:, None], self._antennas)
        self.receive(samples, 0, 0, self.stretch_samples, Options())

    def receive(
        self, samples: AnySamples, first_sample: int, start: int, stop: int, options: Options
    ) -> list[Frame]:
        frames = []
        for first in range(start, stop, self.stretch_samples):
            last = first + self.stretch_samples
            low = max(first - self.before_samples - first_sample, 0)
            own = at_hand(samples[low : max(last + self.after_samples - first_sample, low)])
            stream = ArrayStream(own, first_sample + low, self._calibrate)
            if stream.stop > first and stream.first_sample < last + SAME_FRAME_SAMPLES:
                with np.errstate(all="ignore"):
                    frames += self._stretch(stream, first, last, options)
        return frames

    def _stretch(self, stream: ArrayStream, start: int, stop: int, options: Options) -> list[Frame]:
        background, frames = learn_background(stream, start), []
        if background.dc is not None:
            stream = stream.without_dc(background.dc)
        network = self._network
        if background.has_interferer:
            network = network._replace(steady_power=background.power)
        # Two stretches may place a frame a little apart, and neither must miss it.
        reported = range(start - SAME_FRAME_SAMPLES // 2, stop)
        for burst in find_bursts(stream, background, start, stop):
            if burst.span.start < stop:
                settled = max(burst.span.stop + self._settling_samples, background.settled)
                # The scan ends with the stretch, so it cannot tell when a burst does that goes on.
                if burst.span.stop + _SHORTEST_SAMPLES > stop:
                    settled = stop + self.after_samples
                frames += self._burst(burst, network, reported, settled, options)
        return frames

    def _burst(
        self, burst: Burst, network: Network, reported: range, settled: int, options: Options
    ) -> list[Frame]:
        """Its admitted frames. Each gives the same, whichever others are admitted."""
        verdicts = {
            each.sample: options.admit(FrameSpan(each.sample, each.stop, settled))
            for each in burst.preambles
            if each.sample in reported
        }
        if verdicts and not any(verdicts.values()):
            return []

        def find(read: ReadSamples, span: range, known: list[WifiFrame]) -> list[WifiFrame]:
            seen = [frame.preamble for frame in known]
            new = read_preambles(read, search_span(read, span), seen, nulling=True)
            return _read(read, [p for p in new if p.sample < burst.span.stop], network, options)

        stream = burst.stream.until(settled)
        frames = _read(stream.read, burst.preambles, network, options)
        medium = Medium(find, self._listed_users, _SHORTEST_SAMPLES, reported, options.working_on)
        overlap = Overlap(stream.read, medium, frames, _with_lead_in(burst.unexplained, frames))
        budget = Budget.for_frames(max(len(frames), 1), self._effort, options.may_retry)
        if burst.unexplained or any(frame.may_hide_another for frame in frames):
            recover(overlap, OVERLAP_REMEDIES, budget)

        results: list[Frame] = []
        for member in sorted(overlap.members, key=lambda member: member.frame.sample):
            frame, at = member.frame, member.found_at
            if at not in reported or not _is_real(member, overlap):
                continue
            if at not in verdicts:
                verdicts[at] = options.admit(FrameSpan(at, frame.preamble.stop, settled))
            is_whole = frame.preamble.stop <= stream.stop or frame.has_packets
            if verdicts[at] and is_whole and options.working_on(at):
                near = overlap.neighbours(member) if frame.may_hide_another or budget.tally else ()
                others = [each.frame for each in near]
                clipped = clipped_share(stream.raw(frame.sample + LONG_TRAINING_AT, FFT_SIZE))
                result = self._report(frame, others, clipped, options)
                if frame.is_mendable and budget.was_refused:
                    result = replace(result, retries_skipped=True)
                results.append(result)
        if results and budget.tally:
            results[0] = replace(results[0], remedies=budget.tally)
        return results


def _with_lead_in(unexplained: list[range], frames: list[WifiFrame]) -> list[range]:
    """What goes on just after a frame may have begun under it."""
    return [
        range(min([span.start, *(f.sample for f in frames if f.stop in span)]), span.stop)
        for span in unexplained
    ]


def _is_real(member: Member[WifiFrame], overlap: Overlap[WifiFrame]) -> bool:
    """A frame that gave no packet may be noise, or a part of another frame."""
    frame = member.frame
    if frame.has_packets:
        return True
    if any(each.frame.preamble.has_training_at(frame.sample) for each in overlap.members):
        return False
    return frame.preamble.is_credible or frame.preamble.timing.is_convincing


def _read(
    read: ReadSamples, preambles: list[Preamble], network: Network, options: Options
) -> list[WifiFrame]:
    """No sample is skipped on the word of a header whose checksum has not passed."""
    frames: list[WifiFrame] = []
    alone_until = -math.inf
    for preamble in preambles:
        if preamble.sample >= alone_until and options.working_on(preamble.sample):
            frames.append(frame := WifiFrame.read(read, preamble, network))
            if not frame.may_hide_another:
                alone_until = frame.stop - LONG_TRAINING_AT
    return frames
