"""The paper's symbols, written plainly from its formulas in double precision."""

import numpy as np

from beamlock.phy.delay_basis import delay_basis
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.training_fit import training_bases
from beamlock_tools.simulator import OneRing, Scene, Simulation, paper_config, senders_for

N, L = 64, 10
F = np.fft.fft(np.eye(N), norm="ortho")
D = np.diag(2j * np.pi * np.arange(N) / N)
APART = (30, 60, 120, 150)
CLOSE = (30, 32, 120, 150)
TEN = (30, 45, 120, 150, 80, 95, 20, 60, 110, 130)
RANDOM = ((30, 60), (120, 150)) * 2


def E(cfo):
    return np.diag(np.exp(2j * np.pi * cfo * np.arange(N) / N))


def B(config, user):
    layout = Layout(config.waveform)
    x = np.zeros(N, complex)
    x[layout.bins] = layout.training(user)
    return np.sqrt(N) * F.conj().T @ np.diag(x) @ F[:, :L]


def complement(matrix):
    """P⊥."""
    return np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)


def bases_of(config):
    layout = Layout(config.waveform)
    training = np.stack([layout.training(user.id) for user in config.users])
    return training_bases(layout, delay_basis(layout, config.taps), training)


def one_block_config(users, antennas=128, method="fs-beam", array=None, **sync):
    sync["method"] = method
    return paper_config(users, antennas, waveform={"data_blocks": 1}, array=array or {}, sync=sync)


def draw_frames(config, angles, count=1, channel=None, seed=0, **sender):
    """Each frame's blocks without their prefixes, and its truth."""
    scene = Scene(
        config,
        senders_for(config, angles, **sender),
        channel=channel or OneRing(5, config.taps),
        frames=count,
        motion="redraw",
        lead_samples=0,
        tail_samples=0,
        seed=seed,
    )
    waveform = config.waveform
    for piece in Simulation(scene):
        blocks = piece.samples.reshape(-1, waveform.block_samples, config.array.antennas)
        yield np.ascontiguousarray(blocks[:, waveform.cyclic_prefix :]), piece.frame
