"""Whether a block holds a user's training symbols, and at which delays."""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import (
    Doubles,
    Doubles1,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Indices1,
    Samples,
    Samples1,
    Samples2,
)
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.training.null_distribution import NullDistribution
from beamlock.phy.training.whitened_beams import WhitenedBeams
from beamlock.simd.fft import bin_at, fft, inverse_fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import larger, power, root, smaller
from beamlock.simd.maths import fill_rotation, largest
from beamlock.simd.memory import broadcast, complex_lanes, load, real_lanes, store, total

# Training has even power. A beam with less than this in one half holds the edge of a burst.
_LEAST_HALF = 0.15
# A weak tone can fill a beam of its own. The law needs many carriers, so none may outweigh this.
_BIN_LIMIT = 3.0
# Guard carriers give each path sidelobes, which are no paths.
_SIDELOBE_SHARE = 0.015
# A beam with less than this share of the usual energy is empty, whatever rounding left in it.
_LEAST_ENERGY = 1e-3
# Keeps a clean beam from taking all the weight in the delay profile.
_LEAST_UNEXPLAINED = 0.05


class Scores(NamedTuple):
    """All but the profile are [user]."""

    shares: Doubles
    """The largest, in any beam and at any CFO; lowered where few carriers hold a beam's power."""
    evidence: Doubles
    cfos: Doubles
    """The trial CFO that gave the most evidence."""
    profile: Doubles
    """[circular lag]: all users' paths, in standard deviations above chance."""


class TrainingTest:
    """Scores one block, [instant, antenna] without its prefix, by the law in `NullDistribution`."""

    def __init__(self, grid: ResourceGrid, antennas: int, max_cfo: float, taps: int) -> None:
        size = grid.fft_size
        self.law = NullDistribution(grid, taps)
        self._taps = taps
        self._beams = WhitenedBeams(grid, antennas, size, max_cfo)
        self.beam_count = self._beams.count
        training = np.zeros((len(grid.users), size), np.complex64)
        training[:, grid.bins] = grid.trainings
        self._matched = np.ascontiguousarray(training.conj()[:, bin_at(size)])
        self._slots = slot_of(size)[grid.bins]
        self._work = complex_lanes(2, size)
        self._lag_shares = real_lanes(size)

    def __call__(
        self, block: Samples, cfos: Doubles, users: slice | list[int] = slice(None)
    ) -> Scores:
        return self._scores(self._beams(block), cfos, users)

    def in_next_beams(self, cfos: Doubles, users: list[int]) -> Scores:
        """The last block again, in beams of a large array that have not been tested yet."""
        return self._scores(self._beams.next_beams(), cfos, users)

    def _scores(self, beams: Floats, cfos: Doubles, users: slice | list[int]) -> Scores:
        scores = _score(
            beams,
            twiddle_factors(len(beams)),
            self._matched[users],
            self._slots,
            cfos,
            self._taps,
            self.law.variance,
            self._work,
            self._lag_shares,
        )
        return Scores(*scores)


class Presence:
    """Whether a user whose packet was lost did send. A packet that passes its CRC needs no test."""

    def __init__(
        self, grid: ResourceGrid, antennas: int, max_cfo: float, false_alarm_rate: float
    ) -> None:
        self._test = TrainingTest(grid, antennas, max_cfo, grid.taps)
        # The configured rate is for each instant, and this test runs once a frame.
        rate = min(false_alarm_rate * grid.block_samples, 0.01)
        law, beams = self._test.law, self._test.beam_count
        self._rate_per_beam = rate / ((beams + antennas) * len(grid.users))
        self._grid, self._one_beam = grid, TrainingTest(grid, 1, max_cfo, grid.taps)
        self._least_evidence = law.least_evidence(beams, math.log(rate))
        self._least_z = law.least_deviations(rate / antennas)

    def in_mixture(self, block: Samples, user: int, cfo: float) -> bool:
        """For a block that still holds the other users: all beams' evidence counts."""
        return bool(self._test(block, np.array([cfo]), [user]).evidence[0] > self._least_evidence)

    def alone(self, block: Samples, user: int, cfo: float, peak_z: float, fitted: float) -> bool:
        """For a block rid of other users by a fit of `fitted` unknowns a beam.

        One beam must show the user, here and in the joint fit. The first is proof against tones.
        """
        if peak_z <= self._least_z:
            return False
        least, cfos = (
            self._test.law.least_share(self._rate_per_beam, round(fitted)),
            np.array([cfo]),
        )
        if self._test(block, cfos, [user]).shares[0] > least:
            return True
        # Whitening mixes users of equal power, whom plain beams keep apart.
        return bool(
            self._one_beam(self._clearest_beam(block, user, cfo), cfos, [user]).shares[0] > least
        )

    def _clearest_beam(self, block: Samples, user: int, cfo: float) -> Samples:
        """[instant, 1]: the beam of the spatial FFT in which the user has its largest share."""
        grid, beams = self._grid, np.fft.fft(block)
        turns = np.exp(-2j * np.pi * cfo / grid.fft_size * np.arange(grid.fft_size))
        spectra = np.fft.fft(beams.T * turns)
        matched = np.zeros_like(spectra)
        matched[:, grid.bins] = spectra[:, grid.bins] * grid.trainings[user].conj()
        lags = np.abs(np.fft.ifft(matched)) ** 2
        best = np.argmax(lags[:, : grid.taps].sum(axis=1) / (lags.sum(axis=1) + 1e-30))
        return np.ascontiguousarray(beams[:, [best]], np.complex64)


@kernel
def _score(
    beams: Floats3,
    twiddles: Samples1,
    matched: Samples2,
    slots: Indices1,
    cfos: Doubles1,
    taps: int,
    variance: float,
    work: Floats4,
    lag_shares: Floats2,
) -> tuple[Doubles, Doubles, Doubles, Doubles]:
    """`Scores`, from lanes of beams as [slot], and `matched[user, that bin]`.

    A share is the part of |Fᴴ·diag(matched)·F·E(cfo)ᴴ·beam|² that lies in the first `taps` lags.
    By chance it varies by c = A·Σ p[s]·p[s + 1] / (Σ p[s])² times as much as on white noise, for
    the powers p of the A active carriers, which lie at `slots`. So its excess is divided by √c.
    """
    users, size = matched.shape
    for bin_ in range(size):
        value = load(beams, bin_)
        store(value * root(_BIN_LIMIT / larger(power(value), _BIN_LIMIT)), beams, bin_)
    in_band, adjacent, last = broadcast(1e-15), broadcast(0.0), broadcast(0.0)
    for slot in slots:
        own = power(load(beams, slot))
        in_band, adjacent, last = in_band + own, adjacent + own * last, own
    trust = 1 / root(larger(adjacent * slots.size / (in_band * in_band), 1))
    inverse_fft(beams, twiddles)
    early, late = broadcast(0.0), broadcast(0.0)
    for instant in range(size // 2):
        early += power(load(beams, instant))
        late += power(load(beams, size // 2 + instant))
    energy = early + late + _LEAST_ENERGY * size**2
    is_even = smaller(larger((smaller(early, late) / energy - _LEAST_HALF) * 1e3, 0), 1)
    to_share = is_even / (energy * size**2)

    spectrum, lags = work[0], work[1]
    rotation = np.empty(size, np.complex64)
    evidence, profiles, spreads = np.zeros(users), np.zeros((users, size)), np.zeros(users)
    shares, best_cfos = np.zeros(users), np.zeros(users)
    for cfo in cfos:
        fill_rotation(rotation, -cfo)
        for instant in range(size):
            store(load(beams, instant) * rotation[instant], spectrum, instant)
        fft(spectrum, twiddles)
        for user in range(users):
            for bin_ in range(size):
                store(load(spectrum, bin_) * matched[user, bin_], lags, bin_)
            inverse_fft(lags, twiddles)
            share = broadcast(0.0)
            for lag in range(size):
                store(power(load(lags, lag)) * to_share, lag_shares, lag)
                if lag < taps:
                    share += load(lag_shares, lag)
            excess = larger(share - taps / size, 0)
            shares[user] = max(shares[user], taps / size + largest(excess * trust))
            score = total(excess * excess) / variance
            if score > evidence[user]:
                evidence[user], spreads[user], best_cfos[user] = score, score * variance, cfo
                chance = larger(1 - share, _LEAST_UNEXPLAINED) * (1 / (size - taps))
                weight, offset = excess / chance, total(excess)
                for lag in range(size):
                    profiles[user, lag] = total(weight * load(lag_shares, lag)) - offset
    profile, spread = np.zeros(size), 1e-30
    for user in range(users):
        spread += spreads[user]
    scale = 1 / math.sqrt(spread)
    for user in range(users):
        sidelobe = 0.0
        for lag in range(size):
            sidelobe = max(sidelobe, _SIDELOBE_SHARE * profiles[user, lag])
        for lag in range(size):
            value = profiles[user, lag]
            profile[lag] += (value - min(max(value, 0.0), sidelobe)) * scale
    return shares, evidence, best_cfos, profile
