"""The frequency responses that a channel within the delay window can have."""

import math
from functools import lru_cache

import numpy as np

from beamlock.dtypes import Doubles, Samples
from beamlock.phy.grid import ResourceGrid

# What the basis leaves of a path, on average: below the noise that 256-QAM tolerates.
_LEFT_OUT = 3e-5
# Up to here, three paths for each sample of the window make matrices that are quick to factor.
_MOST_TAPS_DENSE = 96
# From one fractional delay to the next, their distance from the window's end grows by this factor.
_FRACTION_GROWTH = 1.5


def delay_basis(grid: ResourceGrid, taps: int) -> Samples:
    """Orthonormal [active carrier, dimension]; whole taps where every carrier is in use."""
    basis, _ = delay_model(grid, taps)
    return basis if grid.has_guards else basis[:, :taps]


def delay_model(grid: ResourceGrid, taps: int) -> tuple[Samples, Doubles]:
    """A basis for paths at any delay from 0 to `taps` − 1, and the power expected on each vector.

    Without guard carriers the whole taps come first, then what fractional delays add to them.
    With guards, taps are not orthogonal: the basis spans the window's leading singular vectors.
    The powers sum to 1, and the faint vectors come last.
    """
    carriers = grid.carriers
    is_one_band = np.isin(np.arange(carriers[0], carriers[-1]), [0, *carriers]).all()
    if taps > _MOST_TAPS_DENSE and is_one_band:
        return _long_model(grid.fft_size, tuple(carriers), taps, grid.has_guards)
    cycles_per_sample = grid.carriers / grid.fft_size
    delays = np.linspace(0, taps - 1, 3 * taps - 2)
    paths = np.exp(-2j * np.pi * np.outer(cycles_per_sample, delays))
    paths /= np.linalg.norm(paths)
    whole = paths[:, :0]
    if not grid.has_guards:
        whole = np.linalg.qr(paths[:, ::3])[0]
    rest = paths - whole @ (whole.conj().T @ paths)
    powers, mixtures = np.linalg.eigh(rest.conj().T @ rest)
    kept = np.flatnonzero(np.cumsum(powers) > _LEFT_OUT)[::-1]
    basis = np.hstack([whole, rest @ mixtures[:, kept] / np.sqrt(powers[kept])])
    if grid.has_guards:
        # Turn the basis so that each vector sits at one delay. A short channel then needs few.
        parts = mixtures[:, kept]
        basis = basis @ np.linalg.eigh(parts.conj().T * delays @ parts)[1]
    expected = np.sum(np.abs(basis.conj().T @ paths) ** 2, axis=1)
    if grid.has_guards:
        order = np.argsort(-expected, kind="stable")
        basis, expected = basis[:, order], expected[order]
    return np.ascontiguousarray(basis, np.complex64), expected / expected.sum()


@lru_cache(2)  # Several parts of a receiver ask for the same one.
def _long_model(
    size: int, active: tuple[int, ...], taps: int, has_guards: bool
) -> tuple[Samples, Doubles]:
    """The same from few paths' inner products, which are real about the band's centre.

    Whole taps hold a fractional delay but for its ringing beyond the window's ends. That is smooth,
    so a few fractions, ever sparser towards the middle, stand for all.
    """
    carriers = np.array(active)
    count = math.floor(math.log(taps / 2, _FRACTION_GROWTH))
    inwards = np.unique(np.r_[0, np.floor(_FRACTION_GROWTH ** np.arange(count + 1))])
    inwards = np.r_[1 / 6, 5 / 6, inwards + 0.5]
    delays = np.r_[np.arange(taps), inwards, taps - 1 - inwards]
    centre, width = (carriers[0] + carriers[-1]) / 2, carriers[-1] - carriers[0] + 1
    apart = np.subtract.outer(delays, delays) / size
    gram = width * np.sinc(width * apart) / np.sinc(apart)
    if width > carriers.size:  # the null at DC, which is half a carrier off an even band's centre
        at_dc = np.exp(2j * np.pi * centre * delays / size) if centre else np.ones(delays.size)
        gram = gram - np.outer(at_dc.conj(), at_dc)
    del apart
    gram /= carriers.size
    if has_guards:
        powers, parts = np.linalg.eigh(gram)
        kept = np.flatnonzero(powers > _LEFT_OUT)
        powers, parts = powers[kept], parts[:, kept]
        turned = np.linalg.eigh(parts.conj().T * delays @ parts)[1]
        mixtures = parts / np.sqrt(powers) @ turned
    else:
        whole = np.linalg.inv(np.linalg.cholesky(gram[:taps, :taps])).conj().T
        held = whole.conj().T @ gram[:taps, taps:]
        powers, parts = np.linalg.eigh(gram[taps:, taps:] - held.conj().T @ held)
        kept = np.flatnonzero(powers > _LEFT_OUT)[::-1]
        parts = parts[:, kept] / np.sqrt(powers[kept])
        mixtures = np.block([[whole, -whole @ (held @ parts)], [0 * held.T, parts]])
    # The fractions only widen the span: they stand for little of the window.
    weights = np.where(np.arange(delays.size) < taps, 1, 1 / 3)
    expected = weights @ np.abs(gram @ mixtures) ** 2
    order = np.argsort(-expected, kind="stable")
    order = order if has_guards else np.arange(order.size)
    basis = np.empty((carriers.size, order.size), np.complex64)
    fractions = np.exp(-2j * np.pi * np.outer(carriers, delays[taps:]) / size)
    for columns in np.array_split(np.arange(order.size), order.size // _MOST_TAPS_DENSE + 1):
        gains = mixtures[:, order[columns]] * np.exp(2j * np.pi * centre * delays / size)[:, None]
        responses = np.fft.fft(gains[:taps], size, axis=0)[carriers] + fractions @ gains[taps:]
        basis[:, columns] = responses / math.sqrt(carriers.size)
    return basis, expected[order] / expected.sum()
