"""One user's channel, measured on each of its training blocks by an array not yet calibrated.

The receiver's own frame search is of no use here: it needs the antennas within one prefix of each
other, and radios that were started apart can be hundreds of samples off.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.ndimage import maximum_filter1d

from beamlock import Config
from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.standards.native.layout import Layout

_BEAMS = 3
_CFO_STEP = 0.25
_FALSE_ALARM_RATE = 1e-12


@dataclass(frozen=True)
class FrameResponse:
    response: Samples
    """[active carrier, antenna]"""
    cfo: float


def sound(samples: Samples, config: Config, user: int) -> list[FrameResponse]:
    """`samples[instant, antenna]` must be aligned to within about a sample."""
    layout = Layout(config.waveform)
    size, prefix = config.waveform.fft_size, config.waveform.cyclic_prefix
    if len(samples) < size + prefix:
        return []
    # Gain errors must not decide which antennas make up the strongest beams.
    levelled = samples / np.maximum(samples.std(axis=0), np.finfo(np.float32).tiny)
    _, vectors = np.linalg.eigh(levelled.T @ levelled.conj())
    beams = levelled @ vectors[:, ::-1][:, :_BEAMS].conj()

    training = layout.training(user)
    half_late = np.exp(-1j * np.pi * layout.carriers / size).astype(np.complex64)
    templates = layout.to_time(np.stack([training, training * half_late]))
    steps = int(np.ceil(config.sync.max_cfo / _CFO_STEP))
    cfos = _CFO_STEP * np.arange(-steps, steps + 1, dtype=np.float64)
    shares = np.stack([_shares(beam, templates, cfos) for beam in beams.T])
    best = shares.max(axis=0)
    # In anything else, one direction's share of A follows Beta(1, A − 1).
    threshold = 1 - _FALSE_ALARM_RATE ** (1 / max(1, layout.carriers.size - 1))
    is_peak = best == maximum_filter1d(best, 2 * size + 1)

    soundings = []
    for peak in np.flatnonzero(is_peak & (best > threshold)):
        start = peak - prefix // 2  # mid-prefix leaves room for what the alignment has missed
        if start >= 0:
            beam = beams[start : start + size, shares[:, peak].argmax()]
            cfo = _best_cfo(beam, layout, training, cfos[-1] + _CFO_STEP)
            ramp = np.exp(-2j * np.pi * cfo * np.arange(size) / size)
            spectrum = np.fft.fft(samples[start : start + size] * ramp[:, None], axis=0)
            response = spectrum[layout.bins] * training.conj()[:, None]
            soundings.append(FrameResponse(response.astype(np.complex64), cfo))
    return soundings


def _shares(beam: Samples, templates: Samples, cfos: Doubles) -> Floats:
    """For a block at each start, the largest share of its energy that a template takes."""
    size = templates.shape[1]
    running = np.concatenate([[0], np.cumsum(np.abs(beam) ** 2, dtype=np.float64)])
    energy = running[size:] - running[:-size]
    matched = np.zeros(energy.size, np.float32)
    for cfo in cfos:
        shifted = templates * np.exp(2j * np.pi * cfo * np.arange(size) / size)
        for template in shifted.astype(np.complex64):
            correlation = signal.oaconvolve(beam, template[::-1].conj(), "valid")
            np.maximum(matched, np.abs(correlation) ** 2, out=matched)
    # The floor keeps rounding errors in digital silence from scoring.
    shares: Floats = matched / (size * np.maximum(energy, 1e-6 * energy.max() + 1e-30))
    return shares


def _best_cfo(block: Samples, layout: Layout, training: Samples, limit: float) -> float:
    """The CFO at which one path takes the most of `block`, on a grid of 1/100 carrier."""
    size = block.size
    centre = 0.0
    for reach, step in ((limit, 0.1), (0.1, 0.01)):
        cfos = centre + np.arange(-reach, reach + step / 2, step)
        spectra = np.fft.fft(block * np.exp(-2j * np.pi * np.outer(cfos, np.arange(size)) / size))
        padded = np.zeros((cfos.size, 16 * size), complex)
        padded[:, layout.carriers] = spectra[:, layout.bins] * training.conj()
        centre = float(cfos[np.abs(np.fft.ifft(padded)).max(axis=1).argmax()])
    return centre
