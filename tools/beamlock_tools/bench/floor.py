"""The floor: one core drops the prefixes and runs one FFT over every antenna's blocks."""

import math
import time
from collections.abc import Iterator
from itertools import product

import numpy as np
import pyfftw

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock_tools.bench.machine import pinned

_BATCH_BYTES = (1 << 16, 1 << 18, 1 << 21)
_ALIGNMENT = 64
_PLANNING_LIMIT_S = 1.0
_TRIAL_SHARE = 4


def noise_pool(size_bytes: int) -> Samples:
    """Memory to stream from. Untouched pages would all be one page, and sit in the cache."""
    pool: Samples = pyfftw.empty_aligned(size_bytes // 8, "complex64", n=_ALIGNMENT)
    np.random.default_rng(0).random(dtype=np.float32, out=pool.view(np.float32))
    return pool


class FftPass:
    """One way to do it. FFTW either strides over the prefixes, or gets a copy without them."""

    def __init__(
        self, shape: tuple[int, int, int], prefix: int, *, copies: bool, transposes: bool
    ) -> None:
        """`shape` is a batch's [block, instant, antenna], prefixes included."""
        self.batch: int = shape[0]
        _, block_samples, antennas = shape
        self._prefix, self._copies = prefix, copies
        size = block_samples - prefix
        self.name = f"{'copied' if copies else 'strided'}, {self.batch} blocks a call"
        self._input = _empty(self.batch, size, antennas) if copies else _empty(*shape)[:, prefix:]
        self._output = _empty(self.batch, size, antennas)
        if transposes:
            self._output = _empty(self.batch, antennas, size).transpose(0, 2, 1)
        aligned = copies or 8 * antennas % pyfftw.simd_alignment == 0
        self._plan = pyfftw.FFTW(
            self._input,
            self._output,
            axes=(1,),
            flags=("FFTW_MEASURE",) if aligned else ("FFTW_MEASURE", "FFTW_UNALIGNED"),
            planning_timelimit=_PLANNING_LIMIT_S,
        )

    def spectra(self, blocks: Samples) -> Iterator[Samples]:
        """[block, bin, antenna] for each whole batch; each overwrites the one before."""
        for first in range(0, len(blocks) - self.batch + 1, self.batch):
            batch = blocks[first : first + self.batch, self._prefix :]
            if self._copies:
                self._input[:] = batch
            else:
                self._plan.update_arrays(batch, self._output)
            self._plan.execute()
            yield self._output

    def seconds_per_sample(self, blocks: Samples) -> float:
        # Processor time: other work on the machine must not make the floor look slow.
        started = time.thread_time()
        batches = sum(1 for _ in self.spectra(blocks))
        samples = batches * self.batch * math.prod(blocks.shape[1:])
        return (time.thread_time() - started) / float(samples)


class Floor:
    """Finds the quickest way for one set-up. Samples are antenna-samples, prefixes included."""

    def __init__(self, config: Config, pool: Samples) -> None:
        waveform = config.waveform
        block = (waveform.block_samples, config.array.antennas)
        block_size = block[0] * block[1]
        if pool.size < _TRIAL_SHARE * block_size:
            pool = noise_pool(8 * _TRIAL_SHARE * block_size)
        self._blocks = pool[: pool.size // block_size * block_size].reshape(-1, *block)
        parts = np.array_split(self._blocks, _TRIAL_SHARE)
        batches = {max(1, min(size // (8 * block_size), len(parts[-1]))) for size in _BATCH_BYTES}
        with pinned(1):
            ways = [
                FftPass((batch, *block), waveform.cyclic_prefix, copies=copy, transposes=turn)
                for batch, copy, turn in product(sorted(batches), (False, True), (False, True))
            ]
            # Each trial reads another part, which the trials since have pushed out of the cache.
            trials = [way.seconds_per_sample(parts[i % len(parts)]) for i, way in enumerate(ways)]
        self._finalists = [ways[index] for index in np.argsort(trials)[:3]]
        self.way = self._finalists[0].name

    def seconds_per_sample(self) -> float:
        """Measure it now."""
        with pinned(1):
            best, self.way = min(
                (way.seconds_per_sample(self._blocks), way.name) for way in self._finalists
            )
        return float(best)


def _empty(*shape: int) -> Samples:
    array: Samples = pyfftw.empty_aligned(shape, "complex64", n=_ALIGNMENT)
    return array
