"""The second stage: a frame's first path and its fine CFO, from the long training.

With r[d] the correlation with the long training symbol at delay d, p[d] = Σ r[d + 64]·r*[d], summed
over the antennas, is the power of the path at d, turned by the CFO.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Floats1, Samples1, Samples2, Samples3
from beamlock.phy.ofdm import to_spectra
from beamlock.recovery.overlap.frame import ReadSamples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj
from beamlock.simd.memory import broadcast, load, store
from beamlock.standards.wifi.finding.short_training import Candidate
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    GUARD_SAMPLES,
    LEGACY,
    LONG_TRAINING_AT,
    SHORT_GUARD_SAMPLES,
)
from beamlock.standards.wifi.ppdu.grid import blocks_at

REACH_SAMPLES = 64
"""How far from its candidate a frame may start."""
_DELAYS = 2 * REACH_SAMPLES
_TEMPLATE = LEGACY.samples(LEGACY.training[None], 0).conj()
# Of the samples' energy. Noise on one antenna, or data from one direction, give 0.07 rms.
_LEAST_SHARE, _LEAST_SHARE_ON_ARRAYS = 0.22, 0.09
# With no header to vouch for it, a long training must explain this much of the power.
_CONVINCING_SHARE = 0.45
# A narrow signal, such as Bluetooth, resembles the training at many delays, by up to this share.
_PLAIN_SHARE = 0.85
# But the channel that it feigns is rough: its `_smoothness` is 0.14 rms.
_LEAST_SMOOTHNESS = 0.35
_CARRIER_PAIRS = LEGACY.active.size - 2
_TRAININGS = blocks_at((0, FFT_SIZE))
_FIRST_PATH = 0.1
_SIDELOBES = 0.06
# Among windows that lose no path, this prefers the one with most room on both sides.
_CENTRING = 0.002


class FrameTiming(NamedTuple):
    """What it takes to cut a frame into symbols."""

    sample: int
    """Where the frame begins on its first path."""
    cfo: float
    gain: float
    """Brings a carrier to a power near 1, whatever the source's scale."""
    early_samples: int
    """How far a symbol's window reaches into its guard."""
    short_early_samples: int
    """The same for the short guard."""
    share: float
    """How much of the power the long training explains."""

    @property
    def is_convincing(self) -> bool:
        return self.share > _CONVINCING_SHARE


def synchronize(read: ReadSamples, candidate: Candidate) -> FrameTiming | None:
    first = candidate.sample - REACH_SAMPLES
    window = read(first + LONG_TRAINING_AT, _DELAYS + 2 * FFT_SIZE)
    seen = window if candidate.whitener is None else window @ candidate.whitener
    profile, delay, cfo, share, level = _delay_profile(seen, candidate.cfo, _TEMPLATE)
    if not share > max(_LEAST_SHARE / math.sqrt(seen.shape[1]), _LEAST_SHARE_ON_ARRAYS):
        return None
    if share < _PLAIN_SHARE:
        spectra = to_spectra(_TRAININGS, seen, -delay, cfo, (level + 1e-60) ** -0.5, turn_cfo=cfo)
        if not _smoothness(spectra, LEGACY.training) > min(share, _LEAST_SMOOTHNESS):
            return None
    if seen is not window:
        level = float(np.vdot(window, window).real) / window.size
    return FrameTiming(
        first + delay,
        cfo,
        (FFT_SIZE * level + 1e-60) ** -0.5,
        _early_samples(profile, delay, GUARD_SAMPLES),
        _early_samples(profile, delay, SHORT_GUARD_SAMPLES),
        share,
    )


@kernel
def _delay_profile(
    window: Samples2, cfo: float, template: Samples1
) -> tuple[Floats, int, float, float, float]:
    """The paths' powers by delay, the first path, the fine CFO, its share, and the mean power."""
    instants, antennas = window.shape
    taps, turn, step = np.empty(FFT_SIZE, np.complex64), 1 + 0j, -math.tau * cfo / FFT_SIZE
    for n in range(FFT_SIZE):
        taps[n] = template[n] * turn
        turn *= complex(math.cos(step), math.sin(step))
    column, matched = np.empty((2, instants), np.float32), np.empty(instants, np.complex64)
    pairs, levels = np.zeros(_DELAYS, np.complex64), np.zeros(instants, np.float32)
    for antenna in range(antennas):
        for n in range(instants):
            value = window[n, antenna]
            column[0, n], column[1, n] = value.real, value.imag
            levels[n] += value.real * value.real + value.imag * value.imag
        for at in range(0, _DELAYS + FFT_SIZE, LANES):
            in_phase = quadrature = broadcast(0j)
            for n in range(FFT_SIZE):
                in_phase += load(column, 0, at + n) * taps[n]
                quadrature += load(column, 1, at + n) * taps[n]
            store(in_phase + quadrature * 1j, matched, at)
        for at in range(0, _DELAYS, LANES):
            pair = load(matched, at + FFT_SIZE) * conj(load(matched, at))
            store(load(pairs, at) + pair, pairs, at)

    everywhere = 0j
    for delay in range(_DELAYS):
        everywhere += pairs[delay]
    strongest, paths, best = 0, 0j, -1.0
    for first in range(_DELAYS - GUARD_SAMPLES + 1):
        inside = 0j
        for delay in range(first, first + GUARD_SAMPLES):
            inside += pairs[delay]
        # A tone adds the same at every delay.
        inside -= (everywhere - inside) * (GUARD_SAMPLES / (_DELAYS - GUARD_SAMPLES))
        if inside.real**2 + inside.imag**2 > best:
            strongest, paths, best = first, inside, inside.real**2 + inside.imag**2
    profile, peak, size = np.zeros(_DELAYS, np.float32), strongest, math.sqrt(best) + 1e-300
    for delay in range(max(strongest - 8, 0), min(strongest + GUARD_SAMPLES + 8, _DELAYS)):
        profile[delay] = ((pairs[delay] - everywhere / _DELAYS) * paths.conjugate()).real / size
        peak = delay if profile[delay] > profile[peak] else peak
    scatter = 0.0
    for delay in range(_DELAYS):
        scatter += abs(pairs[delay] - everywhere / _DELAYS) * (profile[delay] == 0)
    floor, top, earliest = 4 * scatter / (_DELAYS - 2 * GUARD_SAMPLES), profile[peak], peak
    for delay in range(_DELAYS - 1, -1, -1):
        if peak - GUARD_SAMPLES < delay < peak and profile[delay] > max(_FIRST_PATH * top, floor):
            earliest = delay
        if delay != peak and profile[delay] < max(_SIDELOBES * top, floor):
            profile[delay] = 0
    energy = 1e-300
    for n in range(peak, peak + 2 * FFT_SIZE):
        energy += levels[n] / (2 * FFT_SIZE)
    cycles = math.atan2(paths.imag, paths.real) / math.tau
    # The empty carriers widen a path, so that its powers add up to 64 / 52.
    share = size * 52 / FFT_SIZE**3 / energy
    return profile, earliest, cycles + round(cfo - cycles), share, energy / antennas


@kernel
def _smoothness(spectra: Samples3, training: Samples1) -> float:
    """How alike the channels of neighbouring carriers are, from 0 to 1. Each pair counts alike."""
    products, energies = np.zeros(FFT_SIZE, np.complex64), np.zeros(FFT_SIZE, np.float32)
    for antenna in range(spectra.shape[1]):
        before = np.complex64(0)
        for at in range(FFT_SIZE):
            gain = (spectra[0, antenna, at] + spectra[1, antenna, at]) * training[at]
            products[at] += gain * np.conj(before)
            energies[at] += (gain * np.conj(gain) + before * np.conj(before)).real
            before = gain
    return float(2 * abs((products / (energies + np.float32(1e-30))).sum()) / _CARRIER_PAIRS)


@kernel
def _early_samples(profile: Floats1, first_path: int, guard_samples: int) -> int:
    """The window that takes in least of the neighbouring symbols."""
    chosen, least = 0, math.inf
    for early in range(-SHORT_GUARD_SAMPLES, guard_samples + 1):
        cost = 0.0
        for delay in range(max(first_path - 8, 0), min(first_path + 2 * GUARD_SAMPLES, _DELAYS)):
            off_centre = abs(delay - first_path + early - guard_samples / 2)
            outside = max(off_centre - guard_samples / 2, 0)
            cost += profile[delay] * (outside + _CENTRING * off_centre**2)
        if cost < least:
            chosen, least = early, cost
    return chosen
