"""The frequency responses that a channel within the delay window can have."""

import numpy as np

from beamlock.dtypes import Doubles, Samples
from beamlock.waveform.layout import Layout

# What the basis leaves of a path, on average: below the noise that 256-QAM tolerates.
_LEFT_OUT = 3e-5


def delay_basis(layout: Layout, taps: int) -> Samples:
    """Orthonormal [active carrier, dimension]; whole taps where every carrier is in use."""
    basis, _ = delay_model(layout, taps)
    return basis[:, :taps] if layout.waveform.guard_carriers == 0 else basis


def delay_model(layout: Layout, taps: int) -> tuple[Samples, Doubles]:
    """A basis for paths at any delay from 0 to `taps` − 1, and the power expected on each vector.

    Without guard carriers the whole taps come first, then what fractional delays add to them.
    With guards, taps are not orthogonal: the basis spans the window's leading singular vectors.
    The powers sum to 1, and the faint vectors come last.
    """
    cycles_per_sample = layout.carriers / layout.waveform.fft_size
    delays = np.linspace(0, taps - 1, 3 * taps - 2)
    paths = np.exp(-2j * np.pi * np.outer(cycles_per_sample, delays))
    paths /= np.linalg.norm(paths)
    whole = paths[:, :0]
    if layout.waveform.guard_carriers == 0:
        whole = np.linalg.qr(paths[:, ::3])[0]
    rest = paths - whole @ (whole.conj().T @ paths)
    powers, mixtures = np.linalg.eigh(rest.conj().T @ rest)
    kept = np.flatnonzero(np.cumsum(powers) > _LEFT_OUT)[::-1]
    basis = np.hstack([whole, rest @ mixtures[:, kept] / np.sqrt(powers[kept])])
    if layout.waveform.guard_carriers:
        # Turn the basis so that each vector sits at one delay. A short channel then needs few.
        parts = mixtures[:, kept]
        basis = basis @ np.linalg.eigh(parts.conj().T * delays @ parts)[1]
    expected = np.sum(np.abs(basis.conj().T @ paths) ** 2, axis=1)
    if layout.waveform.guard_carriers:
        order = np.argsort(-expected, kind="stable")
        basis, expected = basis[:, order], expected[order]
    return np.ascontiguousarray(basis, np.complex64), expected / expected.sum()
