"""One batch of Monte Carlo trials: frames of one scene, each given to several methods.

As in the paper, the timing is known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beamlock import Config, parse_config
from beamlock.dtypes import Doubles, Samples
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.native.methods.fs_beam.equalizer import PaperEqualizer
from beamlock.standards.standard import Options
from beamlock_tools.accuracy.genie import error_reach, zero_force
from beamlock_tools.paper import baselines
from beamlock_tools.simulator import FrameTruth, OneRing, Scene, Simulation, senders_for
from beamlock_tools.simulator.scene import Span

BITS_PER_SYMBOL = 4
PAPER_MAX_CFO = 0.2


@dataclass(frozen=True)
class Case:
    """A scene of the paper, with its defaults."""

    angles_deg: tuple[Span, ...]
    snr_db: float
    antennas: int = 128
    fft_size: int = 64
    spread_deg: float = 5.0
    max_cfo: float = PAPER_MAX_CFO
    data_blocks: int = 1

    def config(self, batch: int, **sync: object) -> Config:
        """Each batch has its own user ids, because the paper draws the training at random."""
        count = len(self.angles_deg)
        sizes = {"fft_size": self.fft_size, "data_blocks": self.data_blocks}
        return parse_config(
            {
                "waveform": {"sample_rate_hz": 1e6} | sizes,
                "array": {"antennas": self.antennas},
                "users": [{"id": (batch * count + k) % 65536} for k in range(count)],
                "sync": {"angular_spread_deg": self.spread_deg} | sync,
            }
        )


@dataclass(frozen=True)
class Contender:
    name: str
    sync: tuple[tuple[str, float], ...] = ()
    """Keys of `[sync]` that differ from the paper's defaults."""


@dataclass(frozen=True)
class Batch:
    case: Case
    methods: tuple[Contender, ...]
    number: int
    frames: int
    seed: int

    @property
    def cost(self) -> int:
        """Roughly in proportion to the time that it takes."""
        case = self.case
        samples = (1 + case.data_blocks) * case.fft_size * case.antennas
        return self.frames * len(self.methods) * len(case.angles_deg) * samples


@dataclass(frozen=True)
class TrialErrors:
    """Each is [frame, user], and NaN if the method gives no such estimate."""

    cfo: Doubles
    symbol_share: Doubles


class _Draw:
    """A batch's frames. Channels and noise follow from the seed alone, for smooth curves."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        case = batch.case
        self.config = config = case.config(batch.number)
        cfo = (-case.max_cfo, case.max_cfo)
        self._scene = Scene(
            config,
            senders_for(config, case.angles_deg, snr_db=case.snr_db, cfo=cfo),
            channel=OneRing(case.spread_deg, config.taps),
            frames=batch.frames,
            motion="redraw",
            lead_samples=0,
            tail_samples=0,
            seed=batch.seed * 2**32 + batch.number,
        )
        simulation = Simulation(self._scene)
        self._noise_power = simulation.noise_power
        self.samples, self.truths = simulation.capture()

    @cached_property
    def samples_without_cfo(self) -> Samples:
        return Simulation(self._scene.without_cfo()).capture()[0]

    def frame(self, samples: Samples, truth: FrameTruth) -> Samples:
        return samples[truth.start : truth.start + self.config.waveform.frame_samples]

    def blocks(self, truth: FrameTruth) -> Samples:
        waveform = self.config.waveform
        blocks = self.frame(self.samples, truth).reshape(2, waveform.block_samples, -1)
        return np.ascontiguousarray(blocks[:, waveform.cyclic_prefix :])

    def hear(self, truth: FrameTruth, copies: dict[int, Samples]) -> Samples:
        """Other training through the frame's channels, from the users at these positions."""
        rng = np.random.default_rng([self._scene.seed, truth.index, *copies])
        sent = [(sequence, truth.users[k]) for k, sequence in copies.items()]
        return baselines.hear(sent, self.config.waveform.fft_size, self._noise_power, rng)

    def derotate(self, symbols: Samples, cfo: float) -> Samples:
        """Undo the first data block's phase by the estimated CFO alone: the paper tracks none."""
        waveform = self.config.waveform
        turns = cfo * waveform.block_samples / waveform.fft_size
        return symbols * np.complex64(np.exp(-2j * np.pi * turns))


# By user id: the CFO and the symbols, as far as the method estimates them.
_Estimates = dict[int, tuple[float | None, Samples | None]]
_Estimator = Callable[[FrameTruth], _Estimates]


def _paper_receiver(draw: _Draw, method: Contender) -> _Estimator:
    if draw.batch.case.data_blocks > 1:  # which needs phase tracking
        return _whole_receiver(draw, method)
    # With this `max_cfo` the search starts from zero only, as it does in the paper.
    sync = {"method": method.name, "max_cfo": PAPER_MAX_CFO, **dict(method.sync)}
    equalizer = PaperEqualizer(draw.batch.case.config(draw.batch.number, **sync))
    return lambda truth: {
        user.user: (user.cfo, draw.derotate(user.symbols[0], user.cfo))
        for user in equalizer.equalize(draw.blocks(truth), all_sending=True)
    }


def _whole_receiver(draw: _Draw, method: Contender) -> _Estimator:
    decoder = FrameDecoder(draw.batch.case.config(draw.batch.number, method=method.name))
    return lambda truth: {
        user.user: (user.training_cfo, user.symbols)
        for user in decoder.decode(draw.samples, 0, truth.start, Options(symbols=True)).users
    }


def _rmce_iic(draw: _Draw, _: Contender) -> _Estimator:
    scheme = baselines.RmceIic(draw.config)
    copies = {k: user.copies for k, user in enumerate(scheme.users)}
    return lambda truth: {
        user.user: (float(cfo), None)
        for user, cfo in zip(truth.users, scheme.cfos(draw.hear(truth, copies)), strict=True)
    }


def _time_division(draw: _Draw, method: Contender) -> _Estimator:
    schemes = [baselines.TimeDivision(draw.config, user.id) for user in draw.config.users]

    def estimate(truth: FrameTruth) -> _Estimates:
        estimates: _Estimates = {}
        blocks = draw.blocks(truth)
        for k, (user, scheme) in enumerate(zip(truth.users, schemes, strict=True)):
            slot = draw.hear(truth, {k: scheme.short.copies})
            if method.name == "time-div-1":
                estimates[user.user] = scheme.short.cfo(slot), None
            else:
                cfo, symbols = scheme.second_scheme(slot, blocks)
                estimates[user.user] = cfo, draw.derotate(symbols, cfo)
        return estimates

    return estimate


def _synchronized(
    detect: Callable[[Config, Samples, FrameTruth], Samples],
) -> Callable[[_Draw, Contender], _Estimator]:
    def estimate(draw: _Draw, truth: FrameTruth) -> _Estimates:
        symbols = detect(draw.config, draw.frame(draw.samples_without_cfo, truth), truth)
        return {user.user: (None, row) for user, row in zip(truth.users, symbols, strict=True)}

    return lambda draw, _: lambda truth: estimate(draw, truth)


_ESTIMATORS: dict[str, Callable[[_Draw, Contender], _Estimator]] = {
    "fs-beam": _paper_receiver,
    "fs-beam-ug": _paper_receiver,
    "joint": _whole_receiver,
    "rmce-iic": _rmce_iic,
    "time-div-1": _time_division,
    "time-div-2": _time_division,
    "perfect-zf": _synchronized(zero_force),
    "estimated-zf": _synchronized(baselines.estimated_zf),
    "perfect-mrc": _synchronized(baselines.perfect_mrc),
}


def run_batch(batch: Batch) -> dict[Contender, TrialErrors]:
    """A user who goes unheard has every symbol wrong, and a CFO estimate of zero."""
    draw = _Draw(batch)
    results = {}
    for method in batch.methods:
        estimate = _ESTIMATORS[method.name](draw, method)
        cfo_errors, symbol_shares = np.full((2, batch.frames, len(draw.config.users)), np.nan)
        for truth in draw.truths:
            estimates = estimate(truth)
            for k, user in enumerate(truth.users):
                unheard = 0.0, np.full_like(user.symbols, np.nan)
                cfo, symbols = estimates.get(user.user, unheard)
                if cfo is not None:
                    cfo_errors[truth.index, k] = cfo - user.cfo
                if symbols is not None:
                    reach = error_reach(symbols, user.symbols, BITS_PER_SYMBOL)
                    symbol_shares[truth.index, k] = 1 - np.mean(reach <= 1)
        results[method] = TrialErrors(cfo_errors, symbol_shares)
    return results
