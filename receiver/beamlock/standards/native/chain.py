"""From frames that overlap to what each user sent.

Most pass as soon as the others are nulled in space. Only if one does not, or if symbols or
channels are wanted, are the frames around it decoded too, and taken out of the samples.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from beamlock.antennas.clipping import clipped_share
from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.results import Frame
from beamlock.simd.lanes import LANES
from beamlock.standards.native.acquisition.confirm import DetectedFrame
from beamlock.standards.native.acquisition.finder import FrameFinder
from beamlock.standards.native.decoder import FrameDecoder, user_decoders
from beamlock.standards.native.group import GroupReporter
from beamlock.standards.native.layout import layout_of
from beamlock.standards.native.untimed.air import Air
from beamlock.standards.native.untimed.arrivals import Group, groups
from beamlock.standards.native.untimed.residual import RINGING_SAMPLES, Residual
from beamlock.standards.native.untimed.rounds import Rounds, Turn, repeats
from beamlock.standards.native.untimed.separator import Separator
from beamlock.standards.standard import Options

# A user that the search cannot tell from another in space lowers that one's SINR by more than this.
_UNEXPLAINED_DB = 6.0
# No frame is taken out so cleanly that a user this far beneath it could be decoded.
_DEEPEST_DB = 20.0


class Chain(NamedTuple):
    """The frames of one stretch that overlap, and the samples that they lie in."""

    samples: AnySamples
    first_sample: int
    stretch: range
    detections: list[DetectedFrame]


class ChainDecoder:
    def __init__(self, config: Config, finder: FrameFinder, decoder: FrameDecoder) -> None:
        self._config, self._waveform, self._finder = config, config.waveform, finder
        self._layout = layout_of(config)
        self._read = WindowReader(config)
        self._decoders = user_decoders(config)
        self._separate = Separator(config, self._layout, self._decoders)
        self._rounds = Rounds(config, self._separate)
        self._residual_finder, self._decoder = finder, decoder
        if config.array.calibration:
            # A residual is calibrated already.
            plain = structs.replace(config, array=structs.replace(config.array, calibration=None))
            self._residual_finder = FrameFinder(plain, overlaps=True)
            self._decoder = FrameDecoder(plain)
        self._reporter = GroupReporter(config, self._decoders, self._separate, self._decoder)
        self.least_gap = self._waveform.frame_samples - self._waveform.block_samples // 2
        self.shift_samples = self._separate.margin_samples + 2 * config.taps
        """How far a frame may move from where it was found: in the lock, its group, the decoder."""
        self._margin = self.shift_samples + config.taps + 2 * RINGING_SAMPLES
        frame_samples, margin = (
            self._waveform.frame_samples,
            self._margin + self._read.margin_samples,
        )
        self.before_samples = frame_samples + max(finder.before_samples, margin)
        self.after_samples = frame_samples + max(
            finder.after_samples, frame_samples + margin + LANES
        )

    def warm_up(self) -> None:
        if self._config.array.calibration:
            self._residual_finder.warm_up()
            self._decoder.warm_up()

    def neighbours(self, chain: Chain) -> list[DetectedFrame]:
        """The frames of other stretches that overlap the chain."""
        samples, first_sample, stretch, _ = chain
        earliest, latest = self._reach(chain)
        before, after = (earliest, stretch.start), (stretch.stop, latest + 1)
        return [
            found
            for start, stop in (before, after)
            if start < stop
            for found in self._finder.find(samples, first_sample, start, stop)
        ]

    def may_hide_more(
        self, detections: list[DetectedFrame], levels_db: Iterable[tuple[float, float]]
    ) -> bool:
        """Whether a weak user could lie beneath frames that passed, by each one's SNR and SINR."""
        antennas = self._config.array.antennas
        shown = {user for found in detections for user in found.users}
        if len(shown) == len(self._decoders):
            return False
        # With no antenna to spare, the others count as noise in the SNR too.
        gain_db = 10 * math.log10(antennas) if antennas > len(shown) else math.inf
        return any(
            sinr_db < min(snr_db + gain_db - _UNEXPLAINED_DB, _DEEPEST_DB)
            for snr_db, sinr_db in levels_db
        )

    def decode(
        self, chain: Chain, options: Options, neighbours: list[DetectedFrame] | None
    ) -> list[Frame]:
        """`neighbours` are None unless the caller has had to look for them."""
        air = self._air(chain, chain.detections[0].start, chain.detections[-1].start)
        with np.errstate(all="ignore"):
            turns = self._first_turns(air, chain.detections, options.retries)
            residual = None
            is_whole = all(turn.frame.passed for turn in turns) and not options.channels
            is_whole &= all(found.users for found in chain.detections)
            levels_db = [turn.frame.levels_db for turn in turns]
            if options.retries and (
                not is_whole or self.may_hide_more(chain.detections, levels_db)
            ):
                neighbours = self.neighbours(chain) if neighbours is None else neighbours
                if not is_whole or self.may_hide_more(chain.detections + neighbours, levels_db):
                    residual = self._take_apart(chain, turns, neighbours)
            wanted = [
                turn.frame
                for turn in turns
                # The next stretch may yet get a packet that failed here.
                if turn.is_wanted and (turn.frame.passed or turn.found_at in chain.stretch)
            ]
            frames = [
                self._report(chain, group, residual or air, turns, options)
                for group in groups(wanted, self._config.taps)
            ]
        return [frame for frame in frames if frame.users]

    def _reach(self, chain: Chain) -> tuple[int, int]:
        """The earliest and the latest start of a frame that overlaps the chain."""
        return chain.detections[0].start - self.least_gap, chain.detections[
            -1
        ].start + self.least_gap

    def _air(self, chain: Chain, earliest: int, latest: int) -> Air:
        """All that frames with those starts need."""
        start, stop = earliest - self._margin, latest + self._waveform.frame_samples + self._margin
        return Air.read(self._read, chain.samples, chain.first_sample, start, stop)

    def _first_turns(self, air: Air, detections: list[DetectedFrame], retries: bool) -> list[Turn]:
        tried: list[Turn] = []
        for found in detections:
            for user, cfo in found.users.items():
                noise = tried[0].frame.noise_power if tried else None
                frame = self._separate(
                    air, user, found.start, cfo, retries=retries, noise_power=noise
                )
                tried.append(Turn(found.start, frame, is_wanted=True))
        turns: list[Turn] = []
        for turn in sorted(tried, key=lambda turn: (not turn.frame.passed, turn.frame.error_power)):
            if not repeats(turns, turn.frame.user, turn.frame.lock.start, self.least_gap):
                turns.append(turn)
        return turns

    def _take_apart(
        self, chain: Chain, turns: list[Turn], neighbours: list[DetectedFrame]
    ) -> Residual:
        earliest, latest = self._reach(chain)
        air = self._air(chain, earliest, latest)
        residual = Residual(air, self._layout, self._decoders, self._config.taps)

        def search() -> list[DetectedFrame]:
            return self._residual_finder.find(*residual.air, earliest, latest + 1)

        # It is too late to report what began in an earlier stretch.
        self._rounds(residual, turns, neighbours, search, lambda at: at >= chain.stretch.start)
        return residual

    def _report(
        self,
        chain: Chain,
        group: Group,
        source: Residual | Air,
        turns: list[Turn],
        options: Options,
    ) -> Frame:
        users = range(len(self._decoders))
        elsewhere = {k for k in users if repeats(turns, k, group.start, self.least_gap)}
        frame = self._reporter(group, source, elsewhere, options)
        first = max(group.start + self._waveform.cyclic_prefix - chain.first_sample, 0)
        return replace(
            frame, clipped=clipped_share(at_hand(chain.samples[first:][: self._waveform.fft_size]))
        )
