"""LMMSE detection over users and carriers together."""

import numpy as np

from beamlock.arrays import Floats, Samples
from beamlock.demod.carrier_gains import carrier_errors
from beamlock.demod.coupling import add_signals, solve
from beamlock.demod.frame_beams import FrameBeams, View
from beamlock.demod.links import LinkBuilder
from beamlock.simd.fft import bit_reversed
from beamlock.simd.memory import complex_lanes
from beamlock.sync.joint import Channels

# A first pass leaves out beams that hold less than this share of every user's power ...
_BEAM_SHARE = 2e-3
# ... and takes a user for noise in a beam where it is this far below the noise.
_LEAST_PAIR_SNR = 0.1
# Interference that may be left, over the noise.
_TOLERANCE = 0.15
# A pass after a failed CRC divides all three by this.
_CARE = 10.0


class Detector:
    def __init__(self, frame_beams: FrameBeams, builder: LinkBuilder, users: int) -> None:
        self._frame_beams, self._builder = frame_beams, builder
        size = builder.work.shape[1]
        self._order = bit_reversed(size)
        self._solutions = complex_lanes(frame_beams.groups * users, size)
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

        energy = np.einsum("kdb,kdb->kb", *(channels.taps.view(np.float32),) * 2)
        snr = (energy[:, ::2] + energy[:, 1::2]) / (channels.noise_power * builder.bins.size)
        useful = snr >= snr.sum(axis=1, keepdims=True) * (_BEAM_SHARE / care)
        beams = np.flatnonzero(useful.any(axis=0))
        linked = (useful | (snr > _LEAST_PAIR_SNR / care))[:, beams]
        gains = channels.noise_power[beams] ** np.float32(-0.5)
        links, responses = builder.links(channels.taps[..., beams], gains, linked, channels.cfos)
        total, lone, errors, interference = carrier_errors(
            links.firsts, links.users, responses, channels.cfos, priors
        )

        received = self._frame_beams(view, beams, gains)
        if guesses is not None:
            add_signals(links, builder.spectra(-guesses), received, builder.work)
        groups, precision = self._frame_beams.groups, np.reciprocal(priors[:, None])
        solutions = self._solutions[: groups * count].reshape(groups, count, -1, 2, 16)
        diagonal = total + precision
        # Users that are hard to tell apart magnify what the iteration leaves.
        magnification = float((errors * diagonal).mean(axis=1).max())
        solve(
            links,
            received,
            np.reciprocal(diagonal).take(self._order, axis=1),
            (lone + precision).take(self._order, axis=1),
            bool(interference.max() > _TOLERANCE / care),
            _TOLERANCE / care / magnification * builder.bins.size,
            solutions,
            self._vectors,
            builder.work,
        )

        errors = errors.take(builder.bins, axis=1)
        kept = np.maximum(np.float32(1) - errors * precision, np.float32(0.02))
        symbols = builder.data_symbols(solutions, np.reciprocal(kept))
        if guesses is not None:
            symbols += guesses[:, 1:]
        return symbols, errors / kept
