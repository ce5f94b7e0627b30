"""What else is in the samples: a steady tone, steps of the gain, and strangers' bursts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from beamlock.dtypes import Doubles, Samples
from beamlock_tools.doctor.excerpt import window_powers

_MOST_ANTENNAS = 16  # enough to tell a direction
_TONE_BINS = 2048
_TONE_SEGMENTS = 64
_TONE_PEAK = 10.0  # over the bins around it, in the median segment; pilots reach about 3
_TONE_MEAN = 4096  # samples; the notch is then far narrower than most carrier spacings
_STEP_WINDOW = 128  # the power of so many samples is known to 0.4 dB
_STEP_DB = 2.5  # so this is no chance, between pairs of them, in a million windows
_EDGE_WINDOWS = 2  # to each side of a frame's edge, whose change of power is our own
_MOST_EDGES = 200
_SAME_SHAPE = 1.6  # times the rms change that chance gives a correlation
_NOISE_SHAPE = 0.7  # of that, since the magnitudes of noise's correlations vary less
_SHAPE_PER_DB = 0.05  # a signal that rises over the noise changes it by 0.115; a gain, by nothing
_STRUCTURED = 2.0  # times the rms correlation of noise
_BURST_DB = 13.0  # with no direction to go by, a short rise beyond this is no gain control's
_SIGNAL_DB = 2.0  # a beam this far above the others and above chance holds a signal


def decibels(power: Doubles | float) -> Doubles:
    levels: Doubles = 10 * np.log10(np.maximum(power, 1e-30))
    return levels


@dataclass(frozen=True)
class FoundTone:
    cycles: float
    """Its frequency, over the sample rate."""
    above_db: float
    """Its power over that of everything else."""

    def removed_from(self, samples: Samples) -> Samples:
        turn = np.exp(2j * np.pi * self.cycles * np.arange(len(samples))).astype(np.complex64)
        at_rest = (samples * turn.conj()[:, None]).view(np.float32)
        mean = uniform_filter1d(at_rest, _TONE_MEAN, axis=0).view(np.complex64)
        rest: Samples = samples - mean * turn[:, None]
        return rest


def find_tone(samples: Samples) -> FoundTone | None:
    """The strongest line that is there most of the time."""
    some = _some_antennas(samples)
    size = min(_TONE_BINS, len(some) // 4)
    if size < _STEP_WINDOW:
        return None
    starts = np.linspace(0, len(some) - size, min(_TONE_SEGMENTS, len(some) // size)).astype(int)
    taper = signal.windows.hann(size, sym=False).astype(np.float32)[:, None]
    segments = some[starts[:, None] + np.arange(size)] * taper
    power = (np.abs(fft.fft(segments, axis=1)) ** 2).sum(axis=2, dtype=np.float64)
    typical = np.median(power, axis=0)
    excess = typical - _TONE_PEAK * median_filter(typical, 33, mode="wrap")
    if excess.max() <= 0:
        return None
    peak = int(excess.argmax())
    line = typical.take(range(peak - 2, peak + 3), mode="wrap").sum()
    rest = max(power.sum(axis=1).mean() - line, 1e-9 * line)
    # To a small part of a bin, which removing it needs.
    run = some[: _TONE_SEGMENTS * size]
    fine = (np.abs(fft.fft(run, 4 * len(run), axis=0)) ** 2).sum(axis=1)
    cycles = fft.fftfreq(fine.size)
    near = np.abs((cycles - peak / size + 0.5) % 1 - 0.5) < 1 / size
    return FoundTone(float(cycles[near][fine[near].argmax()]), float(decibels(line / rest)))


@dataclass(frozen=True)
class Edges:
    """The sudden changes of power, by kind. Each is in dB, [edge, antenna]."""

    in_signal: Doubles
    """A signal is the same on both sides but for its level: only a gain does that."""
    in_noise: Doubles
    """There is noise alone on both sides."""
    arrivals: Doubles
    """Something came or went."""
    loud_share: float

    @property
    def noise_bursts(self) -> bool:
        size_db = np.median(np.abs(self.in_noise).max(axis=1)) if len(self.in_noise) else 0
        return bool(size_db > _BURST_DB and self.loud_share < 0.5)


def find_edges(samples: Samples, frame_edges: Sequence[float] = ()) -> Edges:
    """Compares the correlations between antennas, and between instants, across each edge.

    Those at `frame_edges`, where our own frames begin and end, are left out.
    """
    window = _STEP_WINDOW
    if len(samples) < 4 * window:
        none = np.zeros((0, samples.shape[1]))
        return Edges(none, none, none, 0.0)
    samples = samples - samples.mean(axis=0)
    levels = decibels(window_powers(samples, window))
    kinds: tuple[list[Doubles], ...] = ([], [], [])
    # The window between the two holds the edge itself.
    jumps = levels[2:] - levels[:-2]
    # It must also hold over the windows beyond: chance lifts one now and then, but not two.
    pairs = decibels(uniform_filter1d(10 ** (levels / 10), 2, axis=0, mode="nearest"))
    held = np.concatenate([pairs[3:], pairs[-1:]])[: len(jumps)] - pairs[:-2]
    sizes = np.minimum(np.abs(jumps), np.abs(held)).max(axis=1, initial=0)
    peaks = (sizes > _STEP_DB) & (sizes == maximum_filter1d(sizes, 5))
    for instant in frame_edges:
        middle = round(instant / window - 1.5)
        peaks[max(0, middle - _EDGE_WINDOWS) : max(0, middle + _EDGE_WINDOWS + 1)] = False
    found = np.flatnonzero(peaks)
    some = _some_antennas(samples)
    for edge in found[:_MOST_EDGES]:
        before, after = (_correlations(some[at * window :][:window]) for at in (edge, edge + 2))
        chance = window**-0.5
        structured = min(_rms(before), _rms(after)) > _STRUCTURED * chance
        least = _SAME_SHAPE * chance * (1 if structured else _NOISE_SHAPE)
        if _rms(after - before) > max(least, _SHAPE_PER_DB * sizes[edge]):
            kinds[2].append(jumps[edge])
        else:
            kinds[0 if structured else 1].append(jumps[edge])
    total = levels.mean(axis=1)
    loud_share = float(np.mean(total > (total.max() + total.min()) / 2)) if total.size else 0.0
    in_signal, in_noise, arrivals = (np.reshape(kind, (-1, samples.shape[1])) for kind in kinds)
    return Edges(in_signal, in_noise, arrivals, loud_share)


def steady_signal_db(samples: Samples) -> float | None:
    """How far the strongest direction stands above the others, if one does."""
    some = _some_antennas(samples)[: _TONE_SEGMENTS * _TONE_BINS]
    some = some[:, some.std(axis=0) > 0]
    if some.shape[1] < 2:
        return None
    powers = np.linalg.eigvalsh(np.corrcoef(some.T))
    chance = (1 + np.sqrt(some.shape[1] / len(some))) ** 4
    above_db = float(decibels(powers[-1] / max(powers[0], 1e-9) / chance))
    return above_db if above_db > _SIGNAL_DB else None


def _some_antennas(samples: Samples) -> Samples:
    return samples[:, :: -(-samples.shape[1] // _MOST_ANTENNAS)]


def _correlations(window: Samples) -> Doubles:
    """Fisher's z of the correlation coefficients' magnitudes, which no antenna's gain changes."""
    unit = window / (np.linalg.norm(window, axis=0) + np.float32(1e-20))
    across = (unit.T @ unit.conj())[np.triu_indices(window.shape[1], 1)]
    along = (unit[1:] * unit[:-1].conj()).sum(axis=0).mean()
    shape: Doubles = np.arctanh(
        np.minimum(np.abs(np.append(across, along)), 0.9999), dtype=np.float64
    )
    return shape


def _rms(values: Doubles) -> float:
    return float(np.sqrt(np.mean(values**2)))
