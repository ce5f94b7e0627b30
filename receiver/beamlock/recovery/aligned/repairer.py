"""Each fault has a cheap sign. Where one shows, its repair is tried, and kept if it helps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamlock.config import Config
from beamlock.config.schema import BITS_PER_SYMBOL
from beamlock.dtypes import Samples, read_only
from beamlock.phy.frame_fit import FrameFitter
from beamlock.recovery.aligned.burst import without_burst
from beamlock.recovery.aligned.doppler import DopplerTracker
from beamlock.recovery.aligned.gain_step import step_by_model, step_by_power
from beamlock.recovery.aligned.levels import level_changes, odd_stretch
from beamlock.recovery.aligned.tones import ToneCanceller
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.method import Heard, Method, Reception

# A repair rests on decisions, which are better after it. A third round seldom adds a packet.
_ROUNDS = 2
# Chance never makes one block this much louder than another.
_LOUD_TRAINING = 2.0


class Repaired(NamedTuple):
    reception: Reception
    frame: Samples
    """[instant, antenna], at the reception's offset: the samples that it came from."""

    @property
    def failed(self) -> list[Heard]:
        return [each for each in self.reception.heard if not each.decoded.contents]

    @property
    def merit(self) -> tuple[int, float]:
        """Packets first, then the bits that a carrier could hold."""
        errors = np.array([each.decoded.error_power for each in self.reception.heard])
        return errors.size - len(self.failed), float(np.nansum(np.log2(1 + 1 / errors)))


class Repairer:
    def __init__(self, config: Config, layout: Layout, method: Method, fitter: FrameFitter) -> None:
        self._users, self._carriers = len(config.users), layout.carriers.size
        self._method, self._fitter = method, fitter
        bits = {user.id: BITS_PER_SYMBOL[user.modulation] for user in config.users}
        self._tones = ToneCanceller(layout, fitter, bits)
        self._doppler = DopplerTracker(layout, fitter, bits)

    def is_called_for(self, reception: Reception, training: Samples, middle: Samples) -> bool:
        """Whether a user is missing, or a burst on the `training` block has drawn the angles to it.

        `middle` is a block from the middle of the frame.
        """
        passed = sum(each.decoded.contents is not None for each in reception.heard)
        if passed < self._users:
            return True
        return bool(
            np.vdot(training, training).real > _LOUD_TRAINING * np.vdot(middle, middle).real
        )

    def __call__(self, reception: Reception, frame: Samples) -> Repaired:
        best = Repaired(reception, frame)
        for repair in (self._level_repairs, self._doppler_repairs, self._tone_repairs):
            for tried in repair(best):
                if not tried.failed and tried.merit[0] >= max(
                    best.merit[0], len(best.reception.heard), 1
                ):
                    return tried
                best = max(best, tried, key=lambda each: each.merit)
        return best

    def _level_repairs(self, start: Repaired) -> Iterator[Repaired]:
        frame = start.frame
        if not level_changes(self._fitter.blocks(frame), self._carriers):
            return
        stretch = odd_stretch(frame)
        if (filtered := without_burst(frame, stretch)) is not None:
            yield self._receive(start, filtered)
        step = step_by_power(frame, stretch)
        yield (tried := self._receive(start, step.undo(frame)))
        for _ in range(_ROUNDS):
            is_moved = tried.reception.offset_samples != start.reception.offset_samples
            if is_moved or not any(map(self._shows_constellation, tried.failed)):
                return
            step = step_by_model(frame, self._expected(tried), step.stretch)
            yield (tried := self._receive(start, step.undo(frame)))

    def _shows_constellation(self, heard: Heard) -> bool:
        return self._fitter.decoder_of(heard).shows_constellation(heard.decoded)

    def _tone_repairs(self, tried: Repaired) -> Iterator[Repaired]:
        for _ in range(_ROUNDS):
            as_noise = tried.reception.is_hopeless
            if not any(self._tones.shows_in(each, as_noise=as_noise) for each in tried.failed):
                return
            tones = self._tones.tones(tried.frame, tried.reception.heard)
            tried = self._receive(tried, tried.frame - tones)
            yield tried

    def _doppler_repairs(self, start: Repaired) -> Iterator[Repaired]:
        if any(map(self._doppler.shows_in, start.failed)):
            heard = self._doppler(start.frame, start.reception.heard)
            yield start._replace(reception=start.reception._replace(heard=heard))

    def _expected(self, tried: Repaired) -> Samples:
        """The frame as its decisions and channels would make it, with 0 in the prefixes."""
        fit = self._fitter(tried.frame, self._fitter.guesses(tried.reception.heard))
        expected = np.zeros_like(tried.frame)
        self._fitter.blocks(expected)[:] = self._fitter.blocks(tried.frame) - fit.residual
        return expected

    def _receive(self, start: Repaired, frame: Samples) -> Repaired:
        """Decode `frame`, which takes the place of `start`'s."""

        def frame_at(move: int) -> Samples:
            # What wraps around is prefix, or a few samples of the last block.
            return read_only(np.roll(frame, -move, axis=0) if move else frame)

        reception = self._method.receive(frame_at, True)
        offset = start.reception.offset_samples + reception.offset_samples
        return Repaired(
            reception._replace(offset_samples=offset), frame_at(reception.offset_samples)
        )
