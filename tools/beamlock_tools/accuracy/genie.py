"""The yardstick: zero-forcing with the true channels and timing, and no CFO."""

import math

import numpy as np

from beamlock import Config
from beamlock.config.schema import BITS_PER_SYMBOL
from beamlock.dtypes import Floats, Samples
from beamlock.phy.constellation import half_spacing
from beamlock.standards.native.layout import Layout
from beamlock_tools.simulator import FrameTruth, Scene, Simulation


def zero_force(config: Config, samples: Samples, truth: FrameTruth) -> Samples:
    """The data symbols [user, symbol] in one frame's samples."""
    waveform, layout = config.waveform, Layout(config.waveform)
    blocks = samples.reshape(-1, waveform.block_samples, samples.shape[1])
    spectra = np.fft.fft(blocks[1:, waveform.cyclic_prefix :], axis=1, norm="forward")
    received = spectra[:, layout.bins[layout.data_positions]].transpose(1, 2, 0)
    channels = np.stack([user.response(config) for user in truth.users], axis=2)
    channels = channels[layout.data_positions] / math.sqrt(layout.carriers.size)
    matched = channels.conj().swapaxes(1, 2)
    symbols: Samples = np.linalg.solve(matched @ channels, matched @ received)
    return symbols.transpose(1, 2, 0).reshape(len(truth.users), -1)


def error_reach(received: Samples, sent: Samples, bits_per_symbol: int) -> Floats:
    """How far each symbol's error goes towards a decision boundary: above 1 it is wrong."""
    step = half_spacing(bits_per_symbol)
    outermost = (2 ** (bits_per_symbol // 2) - 1) * step
    sent_axes = sent.view(np.float32)
    errors = (received - sent).astype(np.complex64).view(np.float32)
    has_no_boundary = sent_axes * np.sign(errors) > outermost - step
    reach: Floats = np.where(has_no_boundary, 0, np.abs(errors) / step).reshape(-1, 2).max(axis=1)
    return reach


def genie_reaches(scene: Scene) -> Floats:
    """`error_reach` of every symbol of the scene, from the same channels, data and noise."""
    bits = {user.id: BITS_PER_SYMBOL[user.modulation] for user in scene.config.users}
    reaches = []
    for piece in Simulation(scene.without_cfo()):
        if piece.frame and piece.frame.users:
            estimates = zero_force(scene.config, piece.samples, piece.frame)
            for user, symbols in zip(piece.frame.users, estimates, strict=True):
                reaches.append(error_reach(symbols, user.symbols, bits[user.user]))
    return np.concatenate(reaches)


def gap_db(reaches: Floats, symbol_errors: int) -> float | None:
    """How much more noise would give the genie this many errors; None for no errors.

    Its errors are proportional to the noise, so no curve needs to be fitted.
    """
    if not symbol_errors:
        return None
    reach = np.partition(reaches, -symbol_errors)[-symbol_errors]
    return -20 * math.log10(reach) if reach else math.inf
