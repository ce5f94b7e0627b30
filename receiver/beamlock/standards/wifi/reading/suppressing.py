"""The careful way to combine antennas: MVDR, for whatever else is on the air."""

import itertools

import numpy as np

from beamlock.dtypes import Floats, Samples
from beamlock.phy.spatial.beams import strongest_beams
from beamlock.phy.spatial.covariance import band_edges, covariances, padded
from beamlock.phy.spatial.mvdr import mvdr_for
from beamlock.phy.spatial.whitening import gram, whiteners
from beamlock.standards.wifi.finding.whitening import MOST_BEAMS
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, Carriers
from beamlock.standards.wifi.reading.combining import NOISE_FLOOR, Combiner
from beamlock.standards.wifi.reading.smoothing import smooth

_BANDS = 8
# A band takes in this much of the mean of all bands, times its beams over its snapshots.
_BORROWED = 0.3
# Of the mean power: few snapshots make some directions look empty.
_LOADING = 1e-3
# Another frame has begun or ended where the residual's power changes by this factor.
_STEP = 2.5
_LEAST_RUN_SYMBOLS = 3


def suppress(channel: Samples, residual: Samples, carriers: Carriers) -> Combiner:
    """`residual[symbol, antenna, bin]` is a sample of what is to be suppressed."""
    wanted, rest = channel[:, carriers.active].T, residual[..., carriers.active].transpose(0, 2, 1)
    beams = _beams(wanted, rest)
    if beams is not None:
        wanted, rest = wanted @ beams, rest @ beams
    count, bands = wanted.shape[1], covariances(padded(rest), band_edges(len(wanted), _BANDS))
    whole = bands.mean(axis=0)
    bands += whole * min(_BORROWED * count * _BANDS / (len(rest) * len(wanted)), 1.0)
    loading = _LOADING * float(np.trace(whole).real) / count + NOISE_FLOOR
    in_beams, precisions = mvdr_for(padded(wanted), bands, loading)
    in_beams = in_beams[:, :count]
    combiner = Combiner(np.zeros_like(channel), np.zeros(FFT_SIZE, np.float32))
    combiner.weights[:, carriers.active] = in_beams.T if beams is None else beams @ in_beams.T
    combiner.precisions[carriers.active] = precisions
    return combiner


def smooth_under(
    channel: Samples, residual: Samples, symbols: float, carriers: Carriers
) -> Samples:
    """Smooth a channel measured over so many `symbols`, whose error is like `residual`.

    In whitened beams, an interferer cannot make the channel's weak paths pass for noise.
    """
    rows = residual[..., carriers.active].transpose(0, 2, 1).reshape(-1, len(channel))
    if len(channel) > MOST_BEAMS:
        powers = np.mean(np.abs(rows) ** 2, axis=0) / symbols + np.float32(1e-12)
        return smooth(channel, powers, carriers)
    whitener = whiteners(gram(rows) / len(rows)).T
    errors = np.full(len(channel), 1 / symbols, np.float32)
    smoothed: Samples = np.linalg.solve(whitener, smooth(whitener @ channel, errors, carriers))
    return np.ascontiguousarray(smoothed)


def steady_runs(symbol_powers: Floats) -> list[slice]:
    """Cut the symbols where the power that is left on them steps up or down."""
    levels, edges, mean = np.log(symbol_powers + 1e-12).tolist(), [0], 0.0
    for symbol, level in enumerate(levels):
        length = symbol - edges[-1]
        has_room = min(length, len(levels) - symbol) >= _LEAST_RUN_SYMBOLS
        if has_room and abs(level - mean) > np.log(_STEP):
            edges.append(symbol)
            length = 0
        mean += (level - mean) / (length + 1)
    return [slice(*pair) for pair in itertools.pairwise([*edges, len(levels)])]


def _beams(wanted: Samples, rest: Samples) -> Samples | None:
    if wanted.shape[1] <= MOST_BEAMS:
        return None
    rows = rest.reshape(-1, wanted.shape[1])
    return strongest_beams(np.vstack([wanted * len(rest) ** 0.5, rows]), MOST_BEAMS)
