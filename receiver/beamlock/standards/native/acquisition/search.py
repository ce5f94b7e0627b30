"""Every user's evidence at every instant of a section, by fast correlation."""

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import (
    Doubles,
    Floats,
    Floats2,
    Floats3,
    Indices,
    Indices1,
    Samples,
    Samples1,
    Samples3,
)
from beamlock.phy.training.null_distribution import NullDistribution
from beamlock.phy.training.whitened_beams import WhitenedBeams
from beamlock.simd.fft import bin_at, inverse_fft, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import larger, power
from beamlock.simd.memory import broadcast, complex_lanes, load, real_lanes, store, total
from beamlock.standards.native.layout import Layout

# Of the mean. It hides the ringing that filtering a loud burst leaves in the quiet around it.
_LEAST_POWER = 1e-3
# Four blocks waste a quarter on overlap. Longer sections fall out of the cache.
_SECTION_BLOCKS, _LEAST_INSTANTS = 4, 512


def matched_spectra(blocks: Samples, cfos: Doubles, instants: int) -> Samples:
    """[row, trial CFO, slot]: what correlates a section with `blocks[row, instant]`."""
    size = blocks.shape[1]
    cycles = np.outer(cfos, np.arange(size) / size)
    expected = blocks[:, None] * np.exp(2j * np.pi * cycles).astype(np.complex64)
    matched = np.fft.fft(expected, instants).conj()
    return np.ascontiguousarray(matched[..., bin_at(instants)], np.complex64)


class SectionSearch:
    """Scores the first `positions` instants of `instants` samples as the start of an FFT window."""

    def __init__(self, config: Config, layout: Layout, law: NullDistribution) -> None:
        size = config.waveform.fft_size
        self.instants = max(_LEAST_INSTANTS, _SECTION_BLOCKS * size)
        self.positions = self.instants - size - config.taps
        self._size, self._taps, self._variance = size, config.taps, law.variance
        self._beams = WhitenedBeams(
            layout, config.array.antennas, self.instants, config.sync.max_cfo
        )
        training = layout.to_time(np.array([layout.training(user.id) for user in config.users]))
        # Scaled so that a window's correlation power over its energy is the share.
        scale = np.float32(np.sqrt(layout.carriers.size * (size + config.taps) / size**3))
        cfos = law.cfo_grid(config.sync.max_cfo)
        self._matched = matched_spectra(training * scale, cfos, self.instants)
        self._work = complex_lanes(self.instants)
        self._to_share = real_lanes(self.positions)

    def __call__(self, section: Samples, users: Indices) -> Floats:
        """[user, position], at each one's best trial CFO; 0 for those not in `users`."""
        return _correlate(
            self._beams(section),
            twiddle_factors(self.instants),
            self._matched,
            users,
            self._size,
            self._taps,
            self._variance,
            self._work,
            self._to_share,
        )


@kernel
def standing_out(evidence: Floats2, alone: float, together: float) -> tuple[Floats, int]:
    """All users' evidence at each position, 0 unless it deserves a look; and the first that does.

    The sum ranks them: the best place holds all users, rather than suits the strongest.
    """
    scores, first = np.zeros(evidence.shape[1], np.float32), evidence.shape[1]
    for position in range(scores.size):
        best = pooled = np.float32(0)
        for user in range(evidence.shape[0]):
            best, pooled = max(best, evidence[user, position]), pooled + evidence[user, position]
        if best > alone or pooled > together:
            scores[position], first = pooled, min(first, position)
    return scores, first


@kernel
def _correlate(
    spectra: Floats3,
    twiddles: Samples1,
    matched: Samples3,
    users: Indices1,
    size: int,
    taps: int,
    variance: float,
    work: Floats3,
    to_share: Floats2,
) -> Floats:
    """Σ over beams of max(share − chance, 0)² / variance, as [user, position].

    A share is the power of the correlation with the training at `taps` lags, over the energy of
    the window. `spectra` are lanes of beams, [bin], and `matched` is [user, trial CFO, bin].
    """
    _, trials, instants = matched.shape
    positions, span = to_share.shape[0], size + taps
    for bin_ in range(instants):
        store(load(spectra, bin_), work, bin_)
    inverse_fft(work, twiddles)
    energy = broadcast(_LEAST_POWER * span * instants)
    for instant in range(span):
        energy += power(load(work, instant))
    for position in range(positions):
        store(1 / energy, to_share, position)
        energy += power(load(work, position + span)) - power(load(work, position))

    evidence = np.zeros((len(matched), positions), np.float32)
    chance, scale = np.float32(taps / size), np.float32(1 / variance)
    for user in users:
        for trial in range(trials):
            for bin_ in range(instants):
                store(load(spectra, bin_) * matched[user, trial, bin_], work, bin_)
            inverse_fft(work, twiddles)
            held = broadcast(0.0)
            for lag in range(taps):
                held += power(load(work, lag))
            for position in range(positions):
                excess = larger(held * load(to_share, position) - chance, 0)
                score = total(excess * excess) * scale
                evidence[user, position] = max(evidence[user, position], score)
                held += power(load(work, position + taps)) - power(load(work, position))
    return evidence
