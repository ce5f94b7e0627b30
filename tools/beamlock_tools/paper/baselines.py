"""What the paper compares with, for its own model: every carrier in use, and whole taps.

The three estimators need other training than the waveform's. `hear` sends it through the
simulator's channels.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.linalg import circulant
from scipy.special import ndtr

from beamlock import Config
from beamlock.dtypes import Doubles, Samples
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.beam_grid import BeamGrid
from beamlock.standards.native.methods.fs_beam.training_fit import cfo_rotation, energy
from beamlock_tools.accuracy.genie import zero_force
from beamlock_tools.simulator import FrameTruth
from beamlock_tools.simulator.channels import complex_normal
from beamlock_tools.simulator.truth import UserTruth

SHORT_TRAINING_SAMPLES = 16
_CANCELLATION_ROUNDS = 3
_TRIAL_CFOS = np.linspace(-0.5, 0.5, 101)


def shifted_copies(block: Samples, taps: int) -> Samples:
    """The paper's B: `block` delayed round the circle by each tap, [instant, tap]."""
    copies: Samples = circulant(block)[:, :taps].astype(np.complex64)
    return copies


def hear(
    sent: list[tuple[Samples, UserTruth]],
    fft_size: int,
    noise_power: float,
    rng: np.random.Generator,
) -> Samples:
    """Σ E(φ)·B·H + noise, [instant, antenna], for users who send their B at the same time."""
    instants, antennas = len(sent[0][0]), sent[0][1].taps.shape[1]
    samples = complex_normal(rng, (instants, antennas), noise_power)
    for copies, user in sent:
        samples += (cfo_rotation(user.cfo, fft_size)[:instants, None] * copies) @ user.taps
    return samples


class SingleUserMl:
    """One user's CFO by maximum likelihood: the φ with the largest ‖P·E(φ)ᴴ·Y‖²."""

    def __init__(self, copies: Samples, fft_size: int) -> None:
        self.copies = copies
        self._fft_size = fft_size
        self._basis = np.linalg.qr(copies)[0]
        self._projector = self._basis @ self._basis.conj().T
        lags = np.arange(1, len(copies))
        self._phasors = np.exp(2j * np.pi / fft_size * np.outer(_TRIAL_CFOS, lags))
        rows, columns = np.triu_indices(len(copies), 1)
        by_lag = np.argsort(columns - rows, kind="stable")
        self._above = rows[by_lag], columns[by_lag]
        self._diagonal_starts = np.searchsorted((columns - rows)[by_lag], lags)

    def cfo(self, samples: Samples) -> float:
        # The cost is a trigonometric polynomial, with a coefficient for each diagonal of P ∘ Rᵀ.
        products = self._projector.T * (samples @ samples.conj().T)
        diagonals = np.add.reduceat(products[self._above], self._diagonal_starts, dtype=complex)
        scores = (self._phasors @ diagonals).real
        peak = int(np.clip(np.argmax(scores), 1, scores.size - 2))
        before, at, after = scores[peak - 1 : peak + 2]
        bend = 2 * at - before - after
        offset = (after - before) / (2 * bend) if bend > 0 else after - before
        return float(_TRIAL_CFOS[peak] + np.clip(offset, -1, 1) * np.diff(_TRIAL_CFOS)[0])

    def signal(self, samples: Samples, cfo: float) -> Samples:
        """The part of `samples` that this user explains."""
        rotated = cfo_rotation(cfo, self._fft_size)[: len(samples), None] * self._basis
        fitted: Samples = rotated @ (rotated.conj().T @ samples)
        return fitted


class RmceIic:
    """After Tsai, Huang, Chen and Yang (2013); docs/paper.md says which parts are inferred."""

    def __init__(self, config: Config) -> None:
        size, users = config.waveform.fft_size, len(config.users)
        zadoff_chu = np.exp(1j * np.pi * np.arange(size) ** 2 / size).astype(np.complex64)
        self.users = [
            SingleUserMl(shifted_copies(np.roll(zadoff_chu, k * size // users), config.taps), size)
            for k in range(users)
        ]

    def cfos(self, samples: Samples) -> Doubles:
        cfos = np.array([user.cfo(samples) for user in self.users])
        signals = [np.zeros_like(samples) for _ in self.users]
        left = samples
        # The first pass only takes out what the estimates above explain.
        for round_number in range(1 + _CANCELLATION_ROUNDS):
            for k, user in enumerate(self.users):
                own = left + signals[k]
                if round_number:
                    cfos[k] = user.cfo(own)
                signals[k] = user.signal(own, cfos[k])
                left = own - signals[k]
        return cfos


class TimeDivision:
    """FS-Time-Div-I and -II for one user, who first sends a short sequence in a slot of its own."""

    def __init__(self, config: Config, user_id: int) -> None:
        self._config = config
        size, layout = config.waveform.fft_size, Layout(config.waveform)
        training = layout.training(user_id)
        short = fft.ifft(training[:SHORT_TRAINING_SAMPLES], norm="ortho").astype(np.complex64)
        self.short = SingleUserMl(shifted_copies(short, config.taps), size)
        self._long = SingleUserMl(shifted_copies(layout.to_time(training), config.taps), size)
        self._least_squares = np.linalg.pinv(self._long.copies)
        self._bins = layout.bins
        self._grid = grid = BeamGrid(
            2 * config.array.antennas,
            config.array.spacing_wavelengths,
            config.sync.angular_spread_deg,
        )
        order = np.argsort(grid.angles_deg)
        self._widths_deg = np.empty(grid.size, np.float32)
        self._widths_deg[order] = np.gradient(grid.angles_deg[order])

    def second_scheme(self, slot: Samples, blocks: Samples) -> tuple[float, Samples]:
        """The CFO, and the first data block's symbols but for the phase of the block.

        The angle comes from `slot`; all beams within the spread of it then see `blocks`,
        [block, instant, antenna], as if nobody else were sending.
        """
        grid, size = self._grid, self._config.waveform.fft_size
        powers = energy(fft.fft(slot, grid.size), 0) * self._widths_deg
        window = np.flatnonzero(grid.window(int(np.argmax(grid.window_sums(powers)))))
        steering = cfo_rotation(-window, grid.size)[:, : blocks.shape[2]].T
        beams = blocks[:2] @ steering
        cfo = self._long.cfo(beams[0])
        training, data = beams * cfo_rotation(-cfo, size)[:, None]
        responses = fft.fft(self._least_squares @ training, size, axis=0)
        matched = np.sum(responses.conj() * fft.fft(data, axis=0, norm="ortho"), axis=1)
        return cfo, (matched / energy(responses, 1))[self._bins]


def perfect_mrc(config: Config, samples: Samples, truth: FrameTruth) -> Samples:
    """Sync-Perfect-MRC: [user, symbol], each combined as if it were alone."""
    alone = (replace(truth, users=(user,)) for user in truth.users)
    return np.concatenate([zero_force(config, samples, one) for one in alone])


def estimated_zf(config: Config, samples: Samples, truth: FrameTruth) -> Samples:
    """Sync-Ch-Est-ZF: [user, symbol], with all users' taps from one least-squares fit."""
    waveform, layout = config.waveform, Layout(config.waveform)
    blocks = [layout.to_time(layout.training(user.user)) for user in truth.users]
    model = np.hstack([shifted_copies(block, config.taps) for block in blocks])
    training = samples[waveform.cyclic_prefix : waveform.block_samples]
    taps = np.split(np.linalg.pinv(model) @ training, len(blocks))
    users = [replace(u, taps=t, first_tap=0) for u, t in zip(truth.users, taps, strict=True)]
    return zero_force(config, samples, replace(truth, users=tuple(users)))


def awgn_ser(snr_db: float, bits_per_symbol: int) -> float:
    """The symbol error rate of square QAM for one user in white noise."""
    points = 2**bits_per_symbol
    reach = math.sqrt(3 * 10 ** (snr_db / 10) / (points - 1))
    axis_errors = 2 * (1 - points**-0.5) * float(ndtr(-reach))
    return float(axis_errors * (2 - axis_errors))
