"""LMMSE detection over users and carriers together."""

import math

import numpy as np

from beamlock.dtypes import Doubles, Doubles1, Floats, Floats1, Indices, Samples, Samples3
from beamlock.phy.joint import on_air
from beamlock.phy.joint.carrier_gains import carrier_gains
from beamlock.phy.joint.eigenmodes import find_eigenmodes
from beamlock.phy.joint.frame_beams import BeamspaceFrame, FrameBeams
from beamlock.phy.joint.lmmse import Preconditioner, combine, solve
from beamlock.phy.joint.on_air import air_model, separate
from beamlock.phy.joint.operands import OperandBuilder
from beamlock.phy.joint.sync import Channels
from beamlock.simd.jit import kernel
from beamlock.simd.memory import complex_lanes

# A first pass leaves out beams that hold less than this share of every user's power ...
_BEAM_SHARE = 3e-3
# ... and less than this part of an even share, for a user that fills a large array ...
_EVEN_SHARE = 0.4
# ... and takes a user for noise in a beam where it is this far below the noise.
_LEAST_PAIR_SNR = 0.2
# An eigenmode must hold this many times more, because it gathers the estimate's own noise.
_MODE_LEVEL = 3.0
# Interference that may be left, over the noise.
_TOLERANCE = 0.15
# A pass after a failed CRC divides all these by this.
_RETRY_STRICTNESS = 15.0
# A rough pass may leave this much interference, over the noise at a safe SNR.
_ROUGH_TOLERANCE = 0.5
# With fewer users a beam than this, eigenmodes cannot be fewer than the pairs.
_DENSE_PAIRS = 1.5
# Each unknown adds 1/A of the noise, and half as much again where users share their carriers.
_ESTIMATE_NOISE = 1.5
# An FFT, with its rotation and response, costs as much as this many products for each sample.
_FFT_PRODUCTS = 10
# Combining keeps about this share of what the model on the air gets wrong.
_EDGE_KEPT = 0.4
# From so many users or samples on, the exact detector is dear enough to try that model, ...
_CROWD, _LONG_BLOCK = 6, 1024
# ... which may then fall short of a safe SNR by this factor.
_AIR_SLACK = 4.0
_NO_LIMITS = np.zeros(0)


class Detector:
    """Takes the cheapest way that is good enough: docs/algorithms.md lists them."""

    def __init__(self, frame_beams: FrameBeams, builder: OperandBuilder, users: int) -> None:
        self._frame_beams, self._builder = frame_beams, builder
        size = builder.work.shape[1]
        self._solutions = complex_lanes(users, frame_beams.groups, size)
        self._no_guesses = np.ones(users, np.float32)
        self._vectors = complex_lanes(3, users, size)
        if self._is_dear(users):
            on_air.require_kernels()

    def _is_dear(self, users: int) -> bool:
        return users >= _CROWD or (users > 1 and self._builder.work.shape[1] >= _LONG_BLOCK)

    def __call__(self, frame: BeamspaceFrame, channels: Channels) -> tuple[Samples, Floats]:
        """Unbiased symbols, [user, data block, active carrier], and their noise variances."""
        return self._detect(frame, channels, None, _NO_LIMITS)[:2]

    def strictly(
        self, beams: Samples, channels: Channels, priors: Floats
    ) -> tuple[Samples, Floats]:
        """The same with fewer shortcuts, from `beams[block, instant, beam]`.

        `priors[row]` is the symbols' variance: less than 1 where guesses have been cancelled.
        """
        return self._detect(beams, channels, priors, _NO_LIMITS)[:2]

    def roughly(
        self, frame: BeamspaceFrame, channels: Channels, safe_snrs: Doubles
    ) -> tuple[Samples, Floats, bool]:
        """The same, no better than `safe_snrs[row]` asks, and whether that cut it short."""
        return self._detect(frame, channels, None, safe_snrs)

    def _detect(
        self,
        frame: BeamspaceFrame | Samples,
        channels: Channels,
        priors: Floats | None,
        safe_snrs: Doubles,
    ) -> tuple[Samples, Floats, bool]:
        builder, count = self._builder, len(channels.users)
        is_first, strictness = priors is None, 1.0 if priors is None else _RETRY_STRICTNESS
        priors = self._no_guesses[:count] if priors is None else priors
        taps, carriers = channels.taps, builder.bins.size
        solutions = self._solutions[:count].reshape(-1, count, *self._solutions.shape[2:])
        # A first pass adds the channels' own error, which is in proportion to the unknowns fitted.
        inflation = 1 + _ESTIMATE_NOISE * taps.shape[1] / carriers if is_first else 1.0
        beams, gains, pairs_used, mode_energies, pairs, surplus = _choose(
            taps, channels.noise_power, carriers, strictness, safe_snrs
        )
        is_alike = channels.window.mixings is None
        if surplus and is_alike and self._is_dear(count) and pairs > _DENSE_PAIRS * beams.size:
            model, missed = air_model(builder.grid, channels, beams, gains)
            if missed * _EDGE_KEPT * max(safe_snrs.tolist()) < _AIR_SLACK:
                weights = self._frame_beams.beams(frame, beams, gains)
                lanes = self._frame_beams(weights, 0, self._frame_beams.groups)
                errors = separate(model, lanes, solutions)
                return *builder.unbiased(solutions, errors, priors, inflation), True
        is_dense = is_first and pairs > _DENSE_PAIRS * beams.size
        most = self._most_modes(pairs, taps.shape[2]) if is_dense else 0
        if most >= count and (modes := find_eigenmodes(taps, beams, gains, mode_energies, most)):
            assert isinstance(frame, BeamspaceFrame)
            operator = builder.mode_operator(channels, modes)
            weights = self._frame_beams.mixtures(frame, beams, modes.weights)
        else:
            operator = builder.operator(channels, beams, gains, pairs_used)
            weights = self._frame_beams.beams(frame, beams, gains)
        gain = carrier_gains(operator, channels.cfos, priors)
        # Interference that may be left, over the noise.
        tolerance = _TOLERANCE / strictness
        enough = max(tolerance, _ROUGH_TOLERANCE * surplus)
        iterates = gain.interference * gain.edge_share > enough or not surplus
        preconditioner = None
        if gain.interference > enough:
            preconditioner = Preconditioner(
                gain.diagonal, gain.unshared_diagonal, gain.inverses, gain.rotations
            )
        is_rough = surplus > 1 or (surplus > 0 and gain.interference > tolerance)

        # Group by group, so that the beams are still in the cache.
        for group, solution in enumerate(solutions):
            received = self._frame_beams(weights, group, 1)
            if preconditioner:
                solve(
                    operator,
                    received[0],
                    preconditioner,
                    carriers * max(tolerance, count * _ROUGH_TOLERANCE * surplus),
                    iterates,
                    solution,
                    self._vectors,
                    builder.work,
                )
            else:
                combine(operator, received[0], gain.diagonal, solution, builder.work)
        return *builder.unbiased(solutions, gain.errors, priors, inflation), is_rough

    def _most_modes(self, pairs: int, antennas: int) -> int:
        """Up to how many modes cost less than the pairs, over two iterations."""
        # S modes take 5·S FFTs and 2·S² + S·antennas products; a pair takes 5 FFTs.
        half_linear = (5 * _FFT_PRODUCTS + antennas) / 4
        most = math.sqrt(half_linear**2 + 5 * _FFT_PRODUCTS * pairs / 2) - half_linear
        return min(int(most), self._frame_beams.most_mixtures, self._builder.work.shape[1])


@kernel
def _choose(
    taps: Samples3, noise_power: Floats1, carriers: int, strictness: float, safe_snrs: Doubles1
) -> tuple[Indices, Floats, np.ndarray, Floats, int, float]:
    """The beams worth forming, the gains that whiten them, and who matters in each beam.

    Then come the least energy of each user's modes, after those gains, the count of pairs, and the
    least ratio of a user's SNR to `safe_snrs[user]`, which is 0 if that is empty.
    """
    mode_energies = np.empty(taps.shape[0], np.float32)
    users, dimensions, count = taps.shape
    pairs_used, useful = np.zeros((users, count), np.bool_), np.zeros(count, np.bool_)
    snrs, sums = np.zeros((users, count), np.float32), np.zeros(users)
    surplus = math.inf if safe_snrs.size else 0.0
    for user in range(users):
        for d in range(dimensions):
            for b in range(count):
                snrs[user, b] += taps[user, d, b].real ** 2 + taps[user, d, b].imag ** 2
        for b in range(count):
            snrs[user, b] /= noise_power[b] * carriers
            sums[user] += snrs[user, b]
        if safe_snrs.size:
            surplus = min(surplus, sums[user] / safe_snrs[user])
    for user in range(users):
        least = sums[user] * min(_BEAM_SHARE, _EVEN_SHARE / count) / strictness
        least_paired = min(least, _LEAST_PAIR_SNR * max(surplus, 1.0) / strictness)
        mode_energies[user] = _MODE_LEVEL * least_paired * carriers
        for b in range(count):
            useful[b] |= snrs[user, b] >= least
            pairs_used[user, b] = snrs[user, b] >= least_paired
    beams, gains, chosen, pairs = np.empty(count, np.int64), np.empty(count, np.float32), 0, 0
    for b in range(count):
        if useful[b]:
            beams[chosen], gains[chosen] = b, noise_power[b] ** -0.5
            chosen += 1
            for user in range(users):
                pairs += pairs_used[user, b]
    return beams[:chosen], gains[:chosen], pairs_used, mode_energies, pairs, surplus
