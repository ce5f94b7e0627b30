"""Cuts samples down to what is worth searching: the loud parts, in a few beams."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from beamlock.dtypes import Doubles, Samples

_MOST_BEAMS = 8  # two dimensions for each of four users; more only add noise
_COVARIANCE_PRODUCTS = 1 << 28  # instants × antennas², a fraction of a second
_NOISE_SHARE = 0.9  # of the least eigenvalue, so that a lone antenna keeps a weight
_WINDOW = 256  # the power of so many samples of noise stays within ±25%
_LOUD = 1.5  # so this much above the quiet windows is a signal
_CLEARLY_LOUD = 1.8  # which a signal as strong as the noise still is
_QUIET_PERCENTILE = 5


def strongest_beams(samples: Samples) -> Samples:
    """[instant, beam]. Each signal gets about the same power, and noise alone gets little."""
    antennas = samples.shape[1]
    stride = -(-len(samples) * antennas**2 // _COVARIANCE_PRODUCTS)
    mean = samples[::stride].mean(axis=0)
    some = samples[::stride] - mean
    covariance = (some.T @ some.conj()).astype(np.complex128) / len(some)
    rms = np.sqrt(covariance.diagonal().real)
    if not (alive := rms > 0).any():
        return np.zeros((len(samples), 1), np.complex64)
    powers, vectors = np.linalg.eigh((covariance / np.outer(*2 * [rms + ~alive]))[alive][:, alive])
    # Simulated samples may have no noise at all, and rounding errors must not pass for it.
    powers = np.maximum(powers, 1e-4 * powers[-1])
    gains = np.sqrt(powers - _NOISE_SHARE * powers[0]) / powers
    weights = np.zeros((antennas, min(_MOST_BEAMS, powers.size)), np.complex64)
    weights[alive] = (vectors.conj() * gains / rms[alive, None])[:, ::-1][:, :_MOST_BEAMS]
    beams: Samples = samples @ weights - mean @ weights
    return beams


def window_powers(samples: Samples, window: int = _WINDOW) -> Doubles:
    """The mean power in each whole window, [window, antenna]."""
    values = samples[: len(samples) // window * window].view(np.float32)
    values = values.reshape(-1, window, values.shape[1])
    squares = np.einsum("wnv,wnv->wv", values, values).astype(np.float64) / window
    powers: Doubles = squares[:, ::2] + squares[:, 1::2]
    return powers


def _loud_spans(samples: Samples, margin: int) -> list[slice]:
    """What lies between the pauses, with `margin` instants of the pause on each side."""
    power = window_powers(strongest_beams(samples)).sum(axis=1)
    quiet = np.percentile(power, _QUIET_PERCENTILE) if power.size else 0
    loud = power > _LOUD * quiet
    # A signal with no pause has its loud windows too, but they lie just above the threshold.
    if not loud.any() or np.median(power[loud]) < _CLEARLY_LOUD * quiet:
        return [slice(0, len(samples))]
    kept = maximum_filter1d(loud, 2 * -(-margin // _WINDOW) + 1)
    edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)) * _WINDOW
    edges[edges == kept.size * _WINDOW] = len(samples)
    return [slice(start, end) for start, end in edges.reshape(-1, 2).tolist()]


def first_loud(samples: Samples, margin: int) -> int:
    return int(_loud_spans(samples, margin)[0].start)


def loud_parts(segments: list[Samples], margin: int, most: int) -> list[Samples]:
    """The first `most` instants that are worth hearing, in pieces that have no gap."""
    parts = []
    for segment in segments:
        for span in _loud_spans(segment, margin):
            parts.append(segment[span][:most])
            if not (most := most - len(parts[-1])):
                return parts
    return parts
