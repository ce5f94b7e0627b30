"""Whether a candidate is a training block, whose, and where exactly its delay window lies."""

import math
from collections.abc import Callable
from typing import NamedTuple

from beamlock.antennas.basis import Bases
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.phy.joint.sync import JointSync
from beamlock.phy.training.presence import Scores, TrainingTest
from beamlock.phy.training.timing import share_outside, window_offset
from beamlock.phy.training.whitened_beams import without_damage
from beamlock.simd.lanes import LANES
from beamlock.standards.native.layout import Layout

# A lag counts as a path if it stands this many deviations above chance.
_PATH_DEVIATIONS = 4.0
# Paths outside the window that hold less than this share cost no packet.
_STRAY = 0.01
# One vector of beams may miss a user when there are this many.
_USERS_PER_LOOK = 4
# Short blocks lose so much to guards and coarse CFOs that no more than this can be asked for.
_HIGHEST_SEARCH_SHARE = 0.6
# A prefix that echoes the training is taken to reach this part of the way from its own share to 1.
_ECHO_MARGIN = 0.3
# The joint fit adapts its CFO and its delay profile to the block, which helps chance a little.
_FIT_MARGIN = 1.1
# Strangers' multipath seldom reaches this many times the evidence that noise can.
_STRONG_EVIDENCE = 2.0


class DetectedFrame(NamedTuple):
    start: int
    """The sample index of the frame's first prefix."""
    users: dict[int, float]
    """Those who show in it, by their place in the configuration, each with a CFO that is good to
    half a carrier. Weaker ones may be there too."""
    proven: frozenset[int]
    """Those of `users` whom chance cannot explain."""
    is_compact: bool
    """All paths that show lie within one delay window."""

    @property
    def is_proven(self) -> bool:
        """If not, it is worth decoding, but counts as a frame only if that finds a user."""
        return bool(self.proven)


class Confirmer:
    """A proof is one beam in which chance cannot explain a user's share.

    The false-alarm rate is divided among users, trial CFOs and beams, so it holds however the
    beams depend on each other. Sums over beams and the joint fit see more, but prove nothing.
    """

    def __init__(self, config: Config, layout: Layout) -> None:
        self._taps, self._everyone = config.taps, list(range(len(config.users)))
        antennas, max_cfo = config.array.antennas, config.sync.max_cfo
        self._test = TrainingTest(layout, antennas, max_cfo, config.taps)
        self.law = self._test.law
        spare_looks = (config.array.antennas - 1) // LANES
        self._further_looks = min(spare_looks, len(config.users) // _USERS_PER_LOOK)
        self._bases, self._sync = Bases(config.array.antennas), JointSync(layout, antennas, max_cfo)
        self._cfos = self._sync.trial_cfos
        rate = config.sync.false_alarm_rate / (2 * len(config.users) * self._cfos.size)
        self._least_share = self.law.least_share(rate / self._test.beam_count)
        # A prefix echoes its own part of the training, and the rest of the block scores by chance.
        echo = min(config.waveform.cyclic_prefix / config.waveform.fft_size, 1)
        self._beyond_echo = 1 - (1 - _ECHO_MARGIN) * (1 - echo) * (1 - self.law.mean)
        self._least_z = _FIT_MARGIN * self.law.least_deviations(rate / config.array.antennas)
        alone, together = self._noise_levels(config)
        self._strong_evidence = _STRONG_EVIDENCE * alone
        if self.law.mean < _HIGHEST_SEARCH_SHARE / 2:
            alone = min(alone, self.law.evidence(_HIGHEST_SEARCH_SHARE))
        self.levels = alone, together
        """The evidence that deserves a look: the best user's, and all users' together."""

    def _noise_levels(self, config: Config) -> tuple[float, float]:
        """The same, as noise reaches them at about the root of the false-alarm rate."""
        law, beams, users = self.law, self._test.beam_count, len(config.users)
        log_rate = math.log(config.sync.false_alarm_rate) / 2 - math.log(2)
        log_trials = math.log(self._cfos.size)
        alone = law.least_evidence(beams, log_rate - log_trials - math.log(users))
        return alone, law.least_evidence(beams * users, log_rate - users * log_trials)

    def warm_up(self, block: Samples) -> None:
        self._fitted_users(block)

    def __call__(
        self, block_at: Callable[[int], Samples], start: int, users: list[int]
    ) -> DetectedFrame | None:
        """The frame near `start`, if any of `users` is in it. `block_at` takes a frame's start."""
        if not users:
            return None
        scores = self._test(block_at(start), self._cfos, users)
        found = self._found(scores, start, users, self._least_share)
        alone, together = self.levels
        best = scores.evidence.max()
        if found.is_proven or best > self._strong_evidence:
            return found
        is_worth_fitting = best > alone or scores.evidence.sum() > together
        if is_worth_fitting and set(users) & self._fitted_users(block_at(found.start)):
            return found
        return None

    def unsearched(self, block: Samples, start: int, reach: int) -> DetectedFrame | None:
        """A frame of all users within `reach` of `start`, where it could be a prefix's echo."""
        least_share = max(self._least_share, self._beyond_echo)
        found = self._found(self._test(block, self._cfos), start, self._everyone, least_share)
        is_whole = found.is_proven and len(found.users) == len(self._everyone)
        return found if is_whole and abs(found.start - start) <= reach else None

    def _found(
        self, scores: Scores, start: int, users: list[int], least_share: float
    ) -> DetectedFrame:
        cfos, proven = self._shown(scores, users, least_share)
        for _ in range(self._further_looks if proven else 0):
            if unseen := [user for user in users if user not in cfos]:
                further = self._test.in_next_beams(self._cfos, unseen)
                more, also_proven = self._shown(further, unseen, least_share)
                cfos, proven = cfos | more, proven | also_proven
        offset = window_offset(scores.profile, _PATH_DEVIATIONS, self._taps)
        return DetectedFrame(
            start + offset,
            cfos,
            proven,
            is_compact=share_outside(scores.profile, _PATH_DEVIATIONS, self._taps, offset) < _STRAY,
        )

    def _shown(
        self, scores: Scores, users: list[int], least_share: float
    ) -> tuple[dict[int, float], frozenset[int]]:
        """The `users` and `proven` of a `DetectedFrame`."""
        rows = list(zip(users, *(values.tolist() for values in scores[:3]), strict=True))
        proven = frozenset(user for user, share, _, _ in rows if share > least_share)
        least = self.levels[0]
        return {k: cfo for k, _, evidence, cfo in rows if k in proven or evidence > least}, proven

    def _fitted_users(self, block: Samples) -> set[int]:
        """The dearer test, for users that share their beams or have few carriers."""
        beams = self._bases.to_beams(self._bases.fourier, without_damage(block))
        channels, _ = self._sync.fit_with_dc(beams)[:2]
        pairs = zip(channels.users, channels.peak_z, strict=True)
        return {user for user, z in pairs if z > self._least_z}
