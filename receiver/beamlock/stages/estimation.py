"""CFOs and channels: from one training block, or from a whole frame's decisions."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from beamlock.antennas.basis import Bases
from beamlock.dtypes import Samples
from beamlock.phy.channel_fit import ChannelFit, Guesses
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.sync import JointSync
from beamlock.stages.detection import Estimate
from beamlock.stages.grid import Grid, checked, resource_grid
from beamlock.stages.tracking import Tracked


def estimate(grid: Grid, block: ArrayLike, training: ArrayLike, max_cfo: float = 0.5) -> Estimate:
    """From `block[instant, antenna]`, without its prefix, and `training[user, carrier]`.

    All users send in that block at once, so no two trainings may be alike up to a delay within
    `taps`. A training may leave carriers empty.
    """
    samples = checked("block", block, instant=grid.fft_size, antenna=None)
    symbols = checked("training", training, user=None, carrier=len(grid.carriers))
    if not 0 <= max_cfo <= grid.fft_size / 2:
        raise ValueError(f"max_cfo must be 0 to {grid.fft_size // 2}, not {max_cfo}")
    levels = np.sqrt(np.mean(np.abs(symbols) ** 2, axis=1))
    if not levels.all():
        raise ValueError(f"the training of user {levels.argmin()} is all zeros")
    sync, bases = _synchronizer(
        grid, (symbols / levels[:, None]).tobytes(), samples.shape[1], max_cfo
    )
    found, _, scale, _ = sync.fit_with_dc(bases.to_beams(bases.fourier, samples))
    cfos = np.zeros(len(symbols))
    channels = np.zeros((*symbols.shape, samples.shape[1]), np.complex64)
    if found.users:
        responses = found.responses() @ bases.fourier.back
        gains = (len(grid.carriers) / grid.fft_size) ** 0.5 / (scale * levels[found.users])
        cfos[found.users], channels[found.users] = found.cfos, responses * gains[:, None, None]
    return Estimate(cfos, channels, found.noise_floor / scale**2)


def refit(grid: Grid, blocks: ArrayLike, tracked: Tracked) -> Estimate:
    """The channels again, from `blocks[data block, instant, antenna]` and the decisions on them."""
    sent = checked(
        "decisions", tracked.decisions, user=None, block=None, carrier=len(grid.carriers)
    )
    count = sent.shape[1]
    samples = checked("blocks", blocks, block=count, instant=grid.fft_size, antenna=None)
    frame_grid, basis = _delay_basis(grid)
    variances = tracked.decision_variances.sum(axis=1)
    guesses = Guesses(sent, variances, np.asarray(tracked.cfos))
    fit = ChannelFit(frame_grid, samples, [basis] * len(sent), guesses).converge()
    left, antennas = fit.residual.reshape(-1, samples.shape[2]), samples.shape[2]
    # Few instants for each antenna give a rough covariance, which leans on white noise instead.
    prior = fit.noise_power * antennas * np.eye(antennas, dtype=np.float32)
    covariance = (left.conj().T @ left + prior) / (len(left) + antennas)
    return Estimate(tracked.cfos, fit.channels, fit.noise_power, covariance)


@lru_cache(maxsize=8)
def _synchronizer(
    grid: Grid, training: bytes, antennas: int, max_cfo: float
) -> tuple[JointSync, Bases]:
    trainings = np.frombuffer(training, np.complex64).reshape(-1, len(grid.carriers))
    frame_grid = resource_grid(grid, trainings=trainings)
    return JointSync(frame_grid, antennas, max_cfo), Bases(antennas)


@lru_cache(maxsize=8)
def _delay_basis(grid: Grid) -> tuple[ResourceGrid, Samples]:
    frame_grid = resource_grid(grid)
    return frame_grid, delay_model(frame_grid, frame_grid.taps)[0]
