"""The search's first stage, which knows no user and no CFO: no frame overlaps plain noise.

Time is cut into cells. One that is no louder than the noise rules out every frame that would
cover it. The noise is measured just before, and only where `noise_level` can prove it to be noise.
"""

import math

import numpy as np

from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.dtypes import Floats, Floats1, Samples, Samples2, read_only
from beamlock.simd.comb import COMB_INSTANTS, COMB_VARIANCE, OVERRUN_INSTANTS, comb_levels
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES
from beamlock.standards.native.acquisition.noise_level import noise_level, proof_samples

# A cell is long enough for a user at the first SNR, summed over the antennas, to lift it by
# `_LIFT_Z` deviations. Cells beyond a block would widen the search: they need show only the second.
_FAINT_SNR, _WEAK_SNR = 0.5, 1.0
_LIFT_Z = 3.0
# No packet arrives below this. If cells cannot be long enough to show it, all is searched.
_DECODABLE_SNR = 1.1
_LEAST_CELLS_A_FRAME = 5
# The odds, as a logarithm, at which cells rule a faint user out.
_RULED_OUT = 9.0
# A cell this far below the noise shows that the gain has fallen, and a frame could hide in that.
_FALLEN_Z = 6.0
# Neighbouring antennas of a cell that correlate by so many deviations hold a wave, however loud.
_COHERENT_Z = 5.0
# With fewer cells, the noise's own error would blur theirs.
_LEAST_NOISE_CELLS = 4
# There is a frame's length, and this many times what is needed, to look for noise in.
_HISTORY_TO_NEED = 3


class EnergyDetector:
    def __init__(self, config: Config) -> None:
        self._waveform, antennas = config.waveform, config.array.antennas
        frame = config.waveform.frame_samples
        at_unit_snr = COMB_VARIANCE * antennas * _LIFT_Z**2
        cell = min(at_unit_snr / _FAINT_SNR**2, config.waveform.block_samples)
        cell = math.ceil(max(cell, at_unit_snr / _WEAK_SNR**2) / LANES) * LANES
        self._cell = cell = max(min(cell, frame // _LEAST_CELLS_A_FRAME // LANES * LANES), LANES)
        self._covered = frame // cell - 1
        proof = proof_samples(config)
        self._is_on = at_unit_snr / cell <= _DECODABLE_SNR**2 and proof <= 2 * frame
        self._needed = max(_LEAST_NOISE_CELLS, math.ceil(min(proof, 2 * frame) / cell))
        self._history = _HISTORY_TO_NEED * self._needed + frame // cell
        self.before_samples = (self._history + 2) * cell if self._is_on else 0
        self.after_samples = frame + OVERRUN_INSTANTS
        """How far beyond a start the verdict on it reads."""

    def __call__(
        self, samples: AnySamples, first_sample: int, start: int, stop: int
    ) -> list[range]:
        """The runs of sample indices, from `start` to `stop`, at which a frame may begin."""
        cell, waveform = self._cell, self._waveform
        origin = start - start % cell
        if not self._is_on:
            return [range(start, stop)]
        first, sizes = origin - first_sample, (waveform.fft_size, waveform.cyclic_prefix)
        before, low = _cut(samples, first - self._history * cell, first)
        noise = noise_level(before, first - low, cell, self._history, self._needed, *sizes)
        if not noise.size:
            return [range(start, stop)]
        count = max(-((origin - stop) // cell), 0)
        after, low = _cut(samples, first + cell, first + (count + self._covered) * cell)
        runs = _possible_runs(after, first + cell - low, cell, count, self._covered, noise)
        return [
            range(max(origin + low * cell, start), min(origin + high * cell, stop))
            for low, high in runs.tolist()
        ]


def _cut(samples: AnySamples, first: int, stop: int) -> tuple[Samples, int]:
    """What the cells from `first` to `stop` read, and where in `samples` that begins."""
    low = max(first - COMB_INSTANTS, 0)
    return read_only(at_hand(samples[low : max(stop + OVERRUN_INSTANTS, 0)])), low


@kernel
def _possible_runs(
    samples: Samples2, first: int, cell: int, starts: int, covered: int, noise: Floats1
) -> np.ndarray:
    """[run, first and beyond the last] of the i < `starts` for which a frame may cover the cells
    from i to i + `covered`. Cell 0 begins at `samples[first]`.

    It reads each frame from its end, so that a few quiet cells rule out a frame's length of starts.
    """
    odds, work = np.full(starts + covered, np.inf), np.empty((3, noise.size + LANES), np.float32)
    powers, runs = np.empty_like(noise), np.empty((starts, 2), np.int64)
    start = count = 0
    while start < starts:
        against, index = 0.0, start + covered
        while index > start and against <= _RULED_OUT:
            index -= 1
            if odds[index] == np.inf:
                coherence = comb_levels(samples, first + index * cell, cell, powers, work)
                odds[index] = _log_odds(powers, coherence, noise, cell / COMB_VARIANCE)
            against = max(against - odds[index], 0)
        if against <= _RULED_OUT:
            if count == 0 or runs[count - 1, 1] < start:
                runs[count, 0] = start
                count += 1
            runs[count - 1, 1] = start + 1
        start = index + 1
    return runs[:count]


@subkernel
def _log_odds(powers: Floats, coherence: float, noise: Floats, snapshots: float) -> float:
    """Of a faint user to none: δ·z − δ²/2, for a power z deviations high and δ = `_LIFT_Z`."""
    antennas, excess = noise.size, 0.0
    for antenna in range(antennas):
        excess += powers[antenna] / noise[antenna] - 1
    z = excess * math.sqrt(snapshots / antennas)
    is_white = snapshots * coherence < antennas + _COHERENT_Z * math.sqrt(antennas)
    # A loud cell counts for little: it may be a stranger's.
    return min(_LIFT_Z * (z - _LIFT_Z / 2), 1.0) if is_white and z > -_FALLEN_Z else 1.0
