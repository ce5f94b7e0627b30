"""LMMSE detection over users and carriers together."""

import math

import numpy as np

from beamlock.dtypes import Floats, Indices, Samples
from beamlock.methods.joint.carrier_gains import carrier_gains
from beamlock.methods.joint.eigenmodes import find_eigenmodes
from beamlock.methods.joint.frame_beams import BeamspaceFrame, FrameBeams
from beamlock.methods.joint.lmmse import Preconditioner, add_signals, combine, solve
from beamlock.methods.joint.operands import OperandBuilder
from beamlock.methods.joint.sync import Channels
from beamlock.simd.jit import kernel
from beamlock.simd.memory import complex_lanes

# A first pass leaves out beams that hold less than this share of every user's power ...
_BEAM_SHARE = 3e-3
# ... and takes a user for noise in a beam where it is this far below the noise.
_LEAST_PAIR_SNR = 0.2
# A stream must hold this many times more, because it gathers the estimate's own noise.
_STREAM_LEVEL = 3.0
# Interference that may be left, over the noise.
_TOLERANCE = 0.15
# A pass after a failed CRC divides all these by this.
_CARE = 15.0
# An FFT, with its rotation and response, costs as much as this many products for each sample.
_FFT_PRODUCTS = 10


class Detector:
    def __init__(self, frame_beams: FrameBeams, builder: OperandBuilder, users: int) -> None:
        self._frame_beams, self._builder = frame_beams, builder
        size = builder.work.shape[1]
        self._solutions = complex_lanes(users, frame_beams.groups, size)
        self._no_guesses = np.ones(users, np.float32)
        self._vectors = complex_lanes(3, users, size)

    def __call__(
        self,
        view: BeamspaceFrame,
        channels: Channels,
        guesses: Samples | None = None,
        guess_variances: Floats | None = None,
    ) -> tuple[Samples, Floats]:
        """Unbiased symbols, [user, data block, active carrier], and their noise variances.

        `guesses[user, block, active carrier]`, with one variance a user, are cancelled first.
        """
        builder, count = self._builder, len(channels.users)
        care = 1.0 if guesses is None else _CARE
        priors = self._no_guesses[:count] if guess_variances is None else guess_variances
        taps, carriers = channels.taps, builder.bins.size
        beams, gains, linked, stream_energies, pairs = _choose(
            taps, channels.noise_power, carriers, care
        )
        is_dense = guesses is None and pairs > 1.5 * beams.size
        most = self._most_streams(pairs, taps.shape[2]) if is_dense else 0
        if most >= count and (
            streams := find_eigenmodes(taps, beams, gains, stream_energies, most)
        ):
            links = builder.stream_links(streams, channels.cfos)
            recipe = self._frame_beams.mixtures(view, beams, streams.weights)
        else:
            links = builder.links(taps, beams, gains, linked, channels.cfos)
            recipe = self._frame_beams.beams(view, beams, gains)
        cfos = channels.cfos.tolist()
        middle = (max(cfos) + min(cfos)) / 2
        offsets = np.array([cfo - middle for cfo in cfos])
        gain, guide = carrier_gains(links, offsets, priors), None
        if gain.interference > _TOLERANCE / care:
            guide = Preconditioner(gain.diagonals, gain.inverses, builder.rotations(offsets))
        tolerance = _TOLERANCE / care * carriers

        known = None if guesses is None else builder.spectra(-guesses)
        solutions = self._solutions[:count].reshape(-1, count, *self._solutions.shape[2:])
        # Group by group, so that the beams are still in the cache.
        for group, solution in enumerate(solutions):
            received = self._frame_beams(recipe, group, 1)
            if known is not None:
                add_signals(links, known[group : group + 1], received, builder.work)
            if guide:
                solve(links, received[0], guide, tolerance, solution, self._vectors, builder.work)
            else:
                combine(links, received[0], gain.diagonals[0], solution, builder.work)
        # A first pass adds the channels' own error, which is in proportion to the unknowns fitted.
        doubt = 1 + 1.5 * taps.shape[1] / carriers if guesses is None else 1.0
        symbols, variances = builder.unbiased(solutions, gain.errors, priors, doubt)
        if guesses is not None:
            symbols += guesses[:, 1:]
        return symbols, variances

    def _most_streams(self, pairs: int, antennas: int) -> int:
        """Up to how many streams cost less than the pairs, over two iterations."""
        # S streams take 5·S FFTs and 2·S² + S·antennas products; a pair takes 5 FFTs.
        half_linear = (5 * _FFT_PRODUCTS + antennas) / 4
        most = math.sqrt(half_linear**2 + 2.5 * _FFT_PRODUCTS * pairs) - half_linear
        return min(int(most), self._frame_beams.most_mixtures, self._builder.work.shape[1])


@kernel
def _choose(
    taps: Samples, noise_power: Floats, carriers: int, care: float
) -> tuple[Indices, Floats, np.ndarray, Floats, int]:
    """The beams worth forming, the gains that whiten them, and who matters in each beam.

    Last come the least energy of each user's streams, after those gains, and the count of pairs.
    """
    stream_energies = np.empty(taps.shape[0], np.float32)
    users, dimensions, count = taps.shape
    linked, useful = np.zeros((users, count), np.bool_), np.zeros(count, np.bool_)
    for user in range(users):
        snr, snr_sum = np.zeros(count, np.float32), 0.0
        for d in range(dimensions):
            for b in range(count):
                snr[b] += taps[user, d, b].real ** 2 + taps[user, d, b].imag ** 2
        for b in range(count):
            snr[b] /= noise_power[b] * carriers
            snr_sum += snr[b]
        # A user that fills the whole array has only a small share in each beam.
        least = snr_sum * min(_BEAM_SHARE, 0.4 / count) / care
        least_linked = min(least, _LEAST_PAIR_SNR / care)
        stream_energies[user] = _STREAM_LEVEL * least_linked * carriers
        for b in range(count):
            useful[b] |= snr[b] >= least
            linked[user, b] = snr[b] >= least_linked
    beams, gains, chosen, pairs = np.empty(count, np.int64), np.empty(count, np.float32), 0, 0
    for b in range(count):
        if useful[b]:
            beams[chosen], gains[chosen] = b, noise_power[b] ** -0.5
            chosen += 1
            for user in range(users):
                pairs += linked[user, b]
    return beams[:chosen], gains[:chosen], linked, stream_energies, pairs
