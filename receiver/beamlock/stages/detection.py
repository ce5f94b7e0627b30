"""Several users' symbols, from their CFOs and channels."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beamlock.antennas.basis import Bases
from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy.joint.detector import Detector
from beamlock.phy.joint.frame_beams import FrameBeams
from beamlock.phy.joint.operands import OperandBuilder
from beamlock.phy.joint.sync import ChannelBasis, Channels
from beamlock.phy.spatial.whitening import whiteners
from beamlock.stages.grid import Grid, checked, resource_grid

# Single precision holds no cleaner signal, relative to the samples' power.
_LEAST_NOISE = 1e-6


class Estimate(NamedTuple):
    """What `detect` needs to know of the users and the noise."""

    cfos: Doubles
    """[user], in carrier spacings."""
    channels: Samples
    """[user, carrier, antenna], in phase at the middle of block 0. Zeros for an unheard user."""
    noise_power: float
    """At one antenna. The mean of |H|² over it is a user's SNR."""
    noise_covariance: Samples | None = None
    """[antenna, antenna], the mean nᴴ·n of rows n. `detect` then suppresses interference."""


class Detection(NamedTuple):
    symbols: Samples
    """[user, data block, carrier], unbiased. They still turn by their CFO from block to block."""
    noise_variances: Floats
    """[user, carrier]; infinite for a user with no channel."""
    cfos: Doubles


def detect(grid: Grid, blocks: ArrayLike, estimate: Estimate) -> Detection:
    """LMMSE over all users and carriers together, so that no user's CFO disturbs another.

    `blocks` is [data block, instant, antenna], without prefixes.
    """
    size, carriers = grid.fft_size, len(grid.carriers)
    samples = checked("blocks", blocks, block=None, instant=size, antenna=None)
    count, _, antennas = samples.shape
    responses = checked(
        "channels", estimate.channels, user=None, carrier=carriers, antenna=antennas
    )
    cfos = np.asarray(estimate.cfos, np.float64)
    checked("cfos", cfos, user=len(responses))
    symbols = np.zeros((len(responses), count, carriers), np.complex64)
    variances = np.full((len(responses), carriers), np.inf, np.float32)
    heard = np.flatnonzero(responses.any(axis=(1, 2)))
    noise_power = estimate.noise_power
    if estimate.noise_covariance is not None:
        covariance = checked(
            "noise_covariance", estimate.noise_covariance, row=antennas, column=antennas
        )
        noise_power = float(np.trace(covariance).real) / antennas
        if noise_power > 0:
            whitener = whiteners(covariance[None] / np.float32(noise_power), 0.0)[0]
            samples, responses = samples @ whitener, responses @ whitener
    if heard.size and samples.any():
        detector, bases, every_carrier = _detector(grid, count, antennas, heard.size)
        scale = float(np.mean(np.abs(samples) ** 2, dtype=np.float64)) ** -0.5
        beams = np.pad(bases.fourier.apply(samples, scale), ((1, 0), (0, 0), (0, 0)))
        noise = max(noise_power * scale**2, _LEAST_NOISE)
        channels = Channels(
            users=list(range(heard.size)),
            cfos=cfos[heard],
            window=every_carrier,
            delays=np.zeros(heard.size, np.int64),
            taps=responses[heard] @ bases.fourier.forward * (scale * (size / carriers) ** 0.5),
            errors=np.zeros(heard.size, np.float32),
            peak_z=[0.0] * heard.size,
            noise_power=np.full(antennas, noise, np.float32),
            noise_floor=noise,
        )
        priors = np.ones(heard.size, np.float32)
        symbols[heard], variances[heard] = detector.strictly(beams, channels, priors)
    return Detection(symbols, variances, cfos)


@lru_cache(maxsize=8)
def _detector(
    grid: Grid, blocks: int, antennas: int, users: int
) -> tuple[Detector, Bases, ChannelBasis]:
    frame_grid = resource_grid(grid, blocks)
    # A caller's channels need lie in no delay window, so each carrier is its own dimension.
    every_carrier = ChannelBasis(frame_grid, np.eye(len(grid.carriers), dtype=np.complex64))
    beams = FrameBeams(frame_grid, antennas)
    return Detector(beams, OperandBuilder(frame_grid), users), Bases(antennas), every_carrier
