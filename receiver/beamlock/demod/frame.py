"""From a frame's position in the stream to what each user sent."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from beamlock.array.window import WindowReader
from beamlock.arrays import Samples
from beamlock.config import Config
from beamlock.demod.clipping import clipped_share
from beamlock.demod.equalized import Equalized
from beamlock.demod.joint import JointReceiver
from beamlock.demod.rehearsal import rehearsal
from beamlock.demod.user import Decoded, UserDecoder
from beamlock.results import Frame, UserResult
from beamlock.sync.presence import TrainingTest
from beamlock.sync.whitened_beams import is_damaged, without_damage
from beamlock.waveform.layout import Layout

Candidate = tuple[int, Equalized, Decoded, Callable[[], Samples]]
"""A user's index, its results, and the training block on which to test its presence."""


class FrameDecoder:
    """Decodes each frame on its own, by the configured method."""

    def __init__(self, config: Config) -> None:
        self._config, self._waveform = config, config.waveform
        layout = Layout(config.waveform)
        self._read = WindowReader(config)
        self.margin_samples = config.taps + self._read.margin_samples
        """How many samples before and after a frame `decode` may read."""
        self._decoders = [UserDecoder(layout, user) for user in config.users]
        self._test = TrainingTest(config, layout, config.taps)
        # The scheduler's rate is for each instant; this test runs once a frame.
        rate = min(config.sync.false_alarm_rate * config.waveform.block_samples, 0.01)
        self._least_evidence = self._test.law.threshold(self._test.beam_count, math.log(rate))
        if config.sync.method == "joint":
            self._joint = JointReceiver(config, layout, self._decoders)
        else:
            from beamlock.demod.paper import PaperEqualizer

            self._paper = PaperEqualizer(config)

    def warm_up(self) -> None:
        """Compile or load the kernels, those of the retries too."""
        self.decode(rehearsal(self._config), 0, 0)

    def decode(
        self,
        samples: Samples,
        first_sample: int,
        start: int,
        *,
        symbols: bool = False,
        retries: bool = True,
    ) -> Frame:
        """Decode the frame at `start`; `samples[instant, antenna]` begins at `first_sample`.

        Without `retries`, a failed CRC is final.
        """
        first = start - first_sample
        training = self._training(self._read(samples, first, self._waveform.block_samples))
        candidates = None
        with np.errstate(all="ignore"):
            if not is_damaged(training):
                offset, candidates = self._candidates(samples, first, retries)
            # Damage further in is found by its effect, which saves a pass over every frame.
            if candidates is None or not all(math.isfinite(c[2].evm) for c in candidates):
                low = max(first - self.margin_samples, 0)
                stop = first + self._waveform.frame_samples + self.margin_samples
                mended = without_damage(samples[low:stop])
                offset, candidates = self._candidates(mended, first - low, retries)
            users = tuple(self._results(candidates, symbols))
        failed = not all(user.crc_ok for user in users)
        return Frame(
            sample=start + offset,
            users=users,
            clipped=clipped_share(training),
            retries_skipped=failed and not retries and self._config.sync.method == "joint",
        )

    def _training(self, frame: Samples) -> Samples:
        return frame[self._waveform.cyclic_prefix : self._waveform.block_samples]

    def _candidates(
        self, samples: Samples, first: int, retries: bool
    ) -> tuple[int, list[Candidate]]:
        def frame_at(offset: int) -> Samples:
            return self._read(samples, first + offset, self._waveform.frame_samples)

        if self._config.sync.method == "joint":
            offset, best = self._joint(frame_at, retries)
            return offset, [
                (user, best.equalized[row], best.decoded[row], partial(best.cleaned_training, row))
                for row, user in enumerate(best.channels.users)
            ]
        frame = frame_at(0)
        blocks = frame.reshape(-1, self._waveform.block_samples, frame.shape[1])
        indices = {user.id: index for index, user in enumerate(self._config.users)}
        return 0, [
            (indices[e.user], e, self._decoders[indices[e.user]](e), partial(self._training, frame))
            for e in self._paper.equalize(blocks[:, self._waveform.cyclic_prefix :])
        ]

    def _results(self, candidates: list[Candidate], symbols: bool) -> list[UserResult]:
        """A packet proves its sender. Without one, the training block must."""
        results = []
        for user, equalized, decoded, training in sorted(candidates, key=lambda c: c[0]):
            if decoded.contents is None:
                evidence, _ = self._test(training(), np.array([equalized.cfo]), [user])
                if not (evidence[0] > self._least_evidence and math.isfinite(decoded.evm)):
                    continue
            results.append(self._decoders[user].result(equalized, decoded, symbols))
        return results
