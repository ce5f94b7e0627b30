"""Whether a candidate is a training block, and where exactly its delay window lies."""

import numpy as np

from beamlock.antennas.basis import Bases
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.methods.joint.sync import JointSync
from beamlock.training.presence import TrainingTest
from beamlock.training.timing import window_offset
from beamlock.training.whitened_beams import without_damage
from beamlock.waveform.layout import Layout

# A lag counts as a path if it stands this many deviations above chance.
_PATH_DEVIATIONS = 4.0


class Confirmer:
    """Asks for one beam in which chance cannot explain a user's share.

    The false-alarm rate is divided among users, trial CFOs and beams, so it holds however the
    beams depend on each other.
    """

    def __init__(self, config: Config, layout: Layout) -> None:
        self._taps = config.taps
        self._test = TrainingTest(config, layout, config.taps)
        self.law, self.beam_count = self._test.law, self._test.beam_count
        self._bases, self._sync = Bases(config.array.antennas), JointSync(config, layout)
        self.trial_cfos = self._sync.trial_cfos
        rate = config.sync.false_alarm_rate / (2 * len(config.users) * self.trial_cfos.size)
        self._least_share = self.law.least_share(rate / self.beam_count)
        # A prefix echoes its own part of the training, and the rest of the block scores by chance.
        echo = min(config.waveform.cyclic_prefix / config.waveform.fft_size, 1)
        self._beyond_echo = 1 - 0.7 * (1 - echo) * (1 - self.law.mean)
        # The fit adapts its CFO and its delay profile to the block, which helps chance a little.
        self._least_deviations = 1.1 * self.law.least_deviations(rate / config.array.antennas)

    def score(self, block: Samples) -> tuple[bool, np.ndarray, int]:
        """Whether `block` is plainly training, each user's evidence, and the window's offset."""
        return self._score(block, self._least_share)

    def score_unsearched(self, block: Samples) -> tuple[bool, np.ndarray, int]:
        """The same where no search has ruled out that it is only a later block's prefix."""
        return self._score(block, max(self._least_share, self._beyond_echo))

    def _score(self, block: Samples, least_share: float) -> tuple[bool, np.ndarray, int]:
        evidence, best_share, profile = self._test(block, self.trial_cfos)
        offset = window_offset(profile, _PATH_DEVIATIONS, self._taps)
        return best_share > least_share, evidence, offset

    def fits(self, block: Samples) -> bool:
        """The dearer test, for users that share their beams or have few carriers."""
        block = without_damage(block)
        beams = self._bases.to_beams(self._bases.fourier, block)
        channels, _ = self._sync.fit_with_dc(beams)[:2]
        return bool(channels.users) and max(channels.deviations) > self._least_deviations
