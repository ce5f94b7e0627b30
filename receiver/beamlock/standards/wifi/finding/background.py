"""What is on the air when no frame is: DC, noise, and perhaps a steady interferer.

It is learnt from probes of the time before a stretch, so that no later sample can change it.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.deferred import at_hand
from beamlock.dtypes import Floats, Samples, Samples3
from beamlock.phy.spatial.whitening import gram, whiteners
from beamlock.phy.training.whitened_beams import without_damage
from beamlock.recovery.overlap.stream import ArrayStream
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, power
from beamlock.simd.maths import lower_median
from beamlock.simd.memory import broadcast, load, store, total
from beamlock.standards.wifi.finding.short_training import LARGEST_POWER
from beamlock.standards.wifi.finding.whitened_search import in_beams
from beamlock.standards.wifi.ppdu.headers import LONGEST_FRAME_SAMPLES

SECTION_SAMPLES = 128
"""A probe's length. The shortest pause between two frames holds a whole one."""
# On air that is nine tenths busy, one stretch in a hundred has no quiet one among so many.
_PROBES = 64
# Less DC than this, against the scatter between the probes, is not worth a pass over the samples.
_LEAST_DC = 2.0
# The mean squared coherence between antennas that makes whitening worth its cost. One source
# gives this when it is 5 dB under the noise.
_COLOURED = 0.06
# A tone 2 dB under the noise repeats this share of the power. Noise does once in a million probes.
_TONAL = 0.33
# Half the short training's period, so that a probe which falls on one shows no tone.
_TONE_LAG = 8
_PROBED_ANTENNAS = 8


class Background(NamedTuple):
    """The quiet air."""

    dc: Samples | None
    """[antenna], if there is any to speak of."""
    power: float
    """At one antenna."""
    whitener: Samples | None
    """[antenna, beam], if even then power comes from some direction. It leaves a power near 1."""
    has_interferer: bool
    """It has a `whitener`, or a tone."""
    settled: int
    """No sample from here on has gone into it."""


def learn_background(stream: ArrayStream, start: int) -> Background:
    """For the stretch at `start`. A stream's first samples have to stand in for its past."""
    first = max(start - LONGEST_FRAME_SAMPLES, stream.first_sample)
    settled = max(start, stream.first_sample + _PROBES * SECTION_SAMPLES)
    past = at_hand(stream.samples[first - stream.first_sample : settled - stream.first_sample])
    sections, antennas = len(past) // SECTION_SAMPLES, past.shape[1]
    if not sections:
        return Background(None, math.inf, None, False, settled)
    probes = past[: sections * SECTION_SAMPLES].reshape(sections, SECTION_SAMPLES, antennas)
    probes, step = np.ascontiguousarray(probes), max(sections // _PROBES, 1)
    if stream.calibrate:
        joined = probes[::step].reshape(-1, antennas)
        probes, step = stream.calibrate(joined, 0, len(joined)).reshape(-1, *probes.shape[1:]), 1
    dc, powers = _levels(probes, step)
    quietest, whitener = int(powers.argmin()), None
    probe = probes[quietest * step] - dc
    if _coherence(probe) > _COLOURED:
        whitener = _whitener(probes[::step] - dc)
    period = abs(np.vdot(probe[:-_TONE_LAG], probe[_TONE_LAG:]))
    has_interferer = whitener is not None or period > _TONAL * np.vdot(probe, probe).real
    level = float(powers[quietest])
    return Background(dc if dc.any() else None, level, whitener, bool(has_interferer), settled)


def _whitener(probes: Samples) -> Samples:
    """Beside a loud source a frame adds little power, but it multiplies the determinant."""
    samples = probes.reshape(-1, probes.shape[2])
    if not np.vdot(samples, samples).real < LARGEST_POWER**0.5:
        samples = without_damage(samples)
    samples, beams = in_beams(samples)
    grams = gram(samples.reshape(len(probes), SECTION_SAMPLES, -1))
    filters = whiteners(grams / np.float32(SECTION_SAMPLES - grams.shape[1]), 0.0)
    whitener: Samples = filters[np.log(filters.diagonal(0, 1, 2).real).sum(axis=1).argmax()]
    return whitener if beams is None else beams @ whitener


@kernel
def _levels(probes: Samples3, step: int) -> tuple[Samples, Floats]:
    """Each antenna's DC, or zeros, and the power around it in every `step`-th probe.

    The DC is the median of the probes' means, which no one frame can sway.
    """
    count, (_, instants, antennas) = -(-len(probes) // step), probes.shape
    means, powers = np.zeros((2 * antennas, count), np.float32), np.empty(count, np.float32)
    sums = np.empty(LANES * antennas, np.complex64)
    for probe in range(count):
        values, energy = probes[probe * step].reshape(-1), broadcast(0.0)
        for at in range(0, sums.size, LANES):
            summed = broadcast(0j)
            for row in range(at, values.size, sums.size):
                summed, energy = summed + load(values, row), energy + power(load(values, row))
            store(summed * (1 / instants), sums, at)
        is_sound = total(energy) < LARGEST_POWER
        powers[probe] = total(energy) / values.size if is_sound else LARGEST_POWER
        for antenna in range(antennas if is_sound else 0):
            mean = np.complex64(0)
            for row in range(LANES):
                mean += sums[np.uint64(row * antennas + antenna)]
            means[2 * antenna, probe], means[2 * antenna + 1, probe] = mean.real, mean.imag
    dc, scatters = np.empty(len(means), np.float32), np.zeros(count, np.float32)
    for part in range(len(means)):
        dc[part] = np.median(means[part])
        scatters += (means[part] - dc[part]) ** 2
    if not (dc**2).sum() > _LEAST_DC * lower_median(scatters, count) or count < _PROBED_ANTENNAS:
        dc[:] = 0
    for part in range(len(means)):
        powers += dc[part] * (dc[part] - 2 * means[part]) / np.float32(antennas)
    return dc.view(np.complex64), powers


def _coherence(probe: Samples) -> float:
    """The mean of |ρ|² over the pairs of the first few antennas."""
    powers = np.abs(gram(probe[:, :_PROBED_ANTENNAS])).astype(np.float64)
    coherences = powers**2 / (np.outer(powers.diagonal(), powers.diagonal()) + 1e-300)
    return float(coherences.sum() - coherences.trace()) / max(powers.size - len(powers), 1)
