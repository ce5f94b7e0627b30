"""LMMSE detection over users and carriers together."""

import numpy as np

from beamlock.arrays import Floats, Indices, Samples
from beamlock.demod.carrier_gains import carrier_errors
from beamlock.demod.coupling import add_signals, solve
from beamlock.demod.frame_beams import FrameBeams, View
from beamlock.demod.links import LinkBuilder
from beamlock.simd.jit import kernel
from beamlock.simd.memory import complex_lanes
from beamlock.sync.joint import Channels

# A first pass leaves out beams that hold less than this share of every user's power ...
_BEAM_SHARE = 3e-3
# ... and takes a user for noise in a beam where it is this far below the noise.
_LEAST_PAIR_SNR = 0.2
# Interference that may be left, over the noise.
_TOLERANCE = 0.15
# A pass after a failed CRC divides all three by this.
_CARE = 15.0


class Detector:
    def __init__(self, frame_beams: FrameBeams, builder: LinkBuilder, users: int) -> None:
        self._frame_beams, self._builder = frame_beams, builder
        size = builder.work.shape[1]
        self._solutions = complex_lanes(users, frame_beams.groups, size)
        self._vectors = complex_lanes(3, users, size)

    def __call__(
        self,
        view: View,
        channels: Channels,
        guesses: Samples | None = None,
        guess_variances: Floats | None = None,
    ) -> tuple[Samples, Floats]:
        """Unbiased symbols, [user, data block, active carrier], and their noise variances.

        `guesses[user, block, active carrier]`, with one variance a user, are cancelled first.
        """
        builder, count = self._builder, len(channels.users)
        care = 1.0 if guesses is None else _CARE
        priors = np.ones(count, np.float32) if guess_variances is None else guess_variances
        beams, gains, linked = _choose(channels.taps, channels.noise_power, builder.bins.size, care)
        links = builder.links(channels.taps, beams, gains, linked, channels.cfos)
        diagonals, errors, interference, magnification = carrier_errors(
            links.firsts, links.users, links.responses, channels.cfos, priors
        )

        received = self._frame_beams(view, beams, gains)
        if guesses is not None:
            add_signals(links, builder.spectra(-guesses), received, builder.work)
        solutions = self._solutions[:count].reshape(-1, count, *self._solutions.shape[2:])
        coupled = interference > _TOLERANCE / care
        tolerance = _TOLERANCE / care / magnification * builder.bins.size
        solve(
            links, received, diagonals, coupled, tolerance, solutions, self._vectors, builder.work
        )
        symbols, variances = builder.unbiased(solutions, errors, priors)
        if guesses is not None:
            symbols += guesses[:, 1:]
        return symbols, variances


@kernel
def _choose(
    taps: Samples, noise_power: Floats, carriers: int, care: float
) -> tuple[Indices, Floats, np.ndarray]:
    """The beams worth forming, the gains that whiten them, and who matters in each beam."""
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
        for b in range(count):
            useful[b] |= snr[b] >= least
            linked[user, b] = snr[b] >= min(least, _LEAST_PAIR_SNR / care)
    beams, gains, chosen = np.empty(count, np.int64), np.empty(count, np.float32), 0
    for b in range(count):
        if useful[b]:
            beams[chosen], gains[chosen] = b, noise_power[b] ** -0.5
            chosen += 1
    return beams[:chosen], gains[:chosen], linked
