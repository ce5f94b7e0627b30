"""Finds training blocks without knowing the prefix, the guard carriers or the frequency.

A user's training symbols X[i] are the start of one endless sequence, laid on the carriers from the
lowest up. So other guard carriers and a frequency offset both only shift it along the spectrum Y.
Three steps, each dearer and on fewer candidates:

1. Correlate Y[s+1]·Y*[s] with X[i+1]·X*[i], at all shifts at once. Channel and timing drop out.
2. Take the share of Y·X* that lies in a short window of delays.
3. Find that user's other frames, and fit the band's edges and its DC null to all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.phy.constellation import modulate
from beamlock.standards.native.layout import user_bits

NEAR_CARRIERS = 9
"""An offset up to here may be a cheap radio's, whatever else is wrong."""

_HOPS = 4  # windows in a block: the best one then holds 7/8 of it at least
_DELAY_SHARE = 8  # paths are taken to lie within this part of a block, a usual prefix
_TONE_LIMIT = 4.0  # times the mean power of a carrier; a tone is cut down to this
_CANDIDATE_VALUES = 1 << 18  # candidates × carriers that get step 2
_MOST_TRIED = 24  # users that get step 3
_MOST_FRAMES = 6
_FIT_VALUES = 4096  # frames × carriers in a fit; long blocks need fewer frames
# Scores are in standard deviations of what any other signal gives. Among the 1e9 candidates of a
# search, chance reaches about 6.3. More frames add no evidence, since they repeat a chance match.
_FRAME_Z, _LIKELY_Z, _SURE_Z = 5.0, 6.8, 8.5
_FRAME_SHARE = 0.5  # of the best frame's score; a window on its prefix or its edge gets less
# The weight of carriers so far apart in a score's variance, which is the square of the window's
# transform. Two lags stand for all of them in the first sifting.
_ALL_LAGS = {lag: float(np.sinc(lag / _DELAY_SHARE) ** 2) for lag in range(1, 2 * _DELAY_SHARE)}
_TWO_LAGS = {1: 1.0, 3: 1.0}
_SIFTED = 256  # candidates that are scored with all lags
_LEAST_FREEDOM = 2.0  # a signal on fewer carriers than this stands for matches anything
_CLOSE_FIT = 0.95  # of the best band's; a faded edge of the band can cost the true one so much
_FINE = 4  # trial offsets in a carrier spacing
_REACH = 5  # of those to each side: a DC null can move the shift by one whole carrier


class BandKeys(NamedTuple):
    guard_carriers: int
    dc_null: bool

    def carriers(self, size: int) -> Indices:
        edge = size // 2 - self.guard_carriers
        carriers = np.arange(-edge, min(edge + 1, size // 2))
        return carriers[carriers != 0] if self.dc_null else carriers


@dataclass(frozen=True)
class Trainings:
    """One user's training blocks."""

    user: int
    size: int
    bands: tuple[BandKeys, ...]
    """The likeliest first."""
    starts: Indices
    """Where each begins after its prefix, on the strongest path."""
    lowest: Doubles
    """The frequency of its lowest carrier in each, in carrier spacings."""
    z: float

    @property
    def sure(self) -> bool:
        """Whether it is beyond chance even if no packet decodes."""
        return self.z > _SURE_Z

    def cfos(self, band: BandKeys) -> Doubles:
        return _wrapped(self.lowest - band.carriers(self.size)[0], self.size)


def known_symbols(label: str, user: int, count: int) -> Samples:
    return modulate(user_bits(label, user, 2 * count), 2)


def find_trainings(
    beams: Samples, size: int, users: Sequence[int], expected: BandKeys, *, any_band: bool = True
) -> list[Trainings]:
    """The `users` that send blocks of `size` in `beams[instant, beam]`, the clearest first."""
    if len(beams) < 2 * size or not users:
        return []
    hop = size // _HOPS
    # Spectra on the carriers and halfway between them: [window and half, carrier, beam].
    spectra = _spectra(sliding_window_view(beams, size, axis=0)[::hop], 2)
    spectra = spectra.reshape(-1, size, 2, beams.shape[1]).swapaxes(1, 2)
    spectra = spectra.reshape(-1, size, beams.shape[1])
    ids, rows, shifts = _likely_candidates(spectra, users, expected)
    templates = {user: _template(user, size, expected) for user in set(ids.tolist())}
    chosen = np.stack([templates[user] for user in ids.tolist()])
    shifted = _shifted(spectra, rows, shifts)
    rough, _ = _match(shifted, chosen)
    # Each user's best too, so that one user's many frames leave room for the others.
    sifted = np.union1d(np.argsort(-rough)[:_SIFTED], list(_best_of_each(ids, rough))).astype(int)
    scores = np.zeros_like(rough)
    scores[sifted], _ = _match(shifted[sifted], chosen[sifted], _ALL_LAGS)
    found: dict[int, Trainings] = {}
    for index in _best_of_each(ids, scores):
        user = int(ids[index])
        lowest = shifts[index] + rows[index] % 2 / 2
        starts = _frames(spectra, templates[user], lowest, hop, len(beams) - size)
        if starts.size:
            bands, lowests = _fit(beams, user, size, starts, lowest, expected, any_band=any_band)
            found[user] = Trainings(user, size, bands, starts, lowests, float(scores[index]))
    return sorted(found.values(), key=lambda trainings: -trainings.z)


def _wrapped(carriers: Doubles, size: int) -> Doubles:
    return (carriers + size / 2) % size - size / 2


def _template(user: int, size: int, band: BandKeys) -> Samples:
    """The training spectrum, with its lowest carrier in bin 0."""
    carriers = band.carriers(size)
    template = np.zeros(size, np.complex64)
    template[carriers - carriers[0]] = known_symbols("training", user, carriers.size)
    return template


def _spectra(windows: Samples, fine: int) -> Samples:
    """From [window, beam, instant] to [window, frequency, beam], with `fine` bins a carrier."""
    spectra: Samples = fft.fft(windows, fine * windows.shape[2]).swapaxes(1, 2)
    power = _power(spectra)
    limit = _TONE_LIMIT * power.mean(axis=1, keepdims=True) + np.finfo(np.float32).tiny
    spectra /= np.sqrt(np.maximum(power, limit))[..., None]
    return spectra


def _power(values: Samples) -> Floats:
    """Summed over the last axis."""
    power: Floats = np.einsum("...b,...b->...", values.real, values.real)
    power += np.einsum("...b,...b->...", values.imag, values.imag)
    return power


def _shifted(spectra: Samples, rows: Indices, shifts: Indices) -> Samples:
    size = spectra.shape[1]
    shifted: Samples = spectra[rows[:, None], (shifts[:, None] + np.arange(size)) % size]
    return shifted


def _likely_candidates(
    spectra: Samples, users: Sequence[int], band: BandKeys
) -> tuple[Indices, Indices, Indices]:
    """Step 1: the user, the row of `spectra` and the shift of each candidate."""
    size = spectra.shape[1]
    steps = np.einsum("wsb,wsb->ws", np.roll(spectra, -1, axis=1), spectra.conj())
    steps /= np.sqrt(_power(steps))[:, None] + np.float32(1e-20)
    transformed = fft.fft(steps)
    most = _CANDIDATE_VALUES // size
    each = min(len(spectra), max(4, 4 * most // len(users)))
    parts = []
    for user in users:
        template = _template(user, size, band)
        pattern = fft.fft(np.roll(template, -1) * template.conj()).conj()
        correlation = np.abs(fft.ifft(transformed * pattern, overwrite_x=True))
        peaks = correlation.max(axis=1)
        rows = np.argpartition(peaks, -each)[-each:]
        parts.append((peaks[rows], np.full(each, user), rows, correlation[rows].argmax(axis=1)))
    peaks, ids, rows, shifts = map(np.concatenate, zip(*parts, strict=True))
    best = np.argsort(-peaks)[:most]
    return ids[best], rows[best], shifts[best]


def _captured(spectra: Samples, templates: Samples) -> tuple[Floats, Indices]:
    """The energy of Y·X* in the best window of delays, and the delay of the strongest path."""
    size = spectra.shape[-2]
    profile = _power(fft.ifft(spectra * templates.conj()[..., None], axis=-2, norm="ortho"))
    width = size // _DELAY_SHARE
    sums = uniform_filter1d(profile, width, axis=-1, mode="wrap") * width
    # A block that begins further off belongs to another window.
    near = np.arange(-size // _HOPS, size // _HOPS + 1)
    return sums[..., near].max(axis=-1), near[profile[..., near].argmax(axis=-1)]


def _match(
    spectra: Samples, templates: Samples, lags: dict[int, float] = _TWO_LAGS
) -> tuple[Doubles, Indices]:
    """Step 2, on [candidate, carrier, beam]: each one's score, and its delay.

    With other symbols than X, the window's share of the energy follows a beta law. Its variance
    comes from how alike neighbouring carriers are: Σ |Y[s]ᴴ·Y[s+d]|².
    """
    used = spectra * (templates != 0)[..., None]
    captured, delays = _captured(spectra, templates)
    total = _power(used).sum(axis=1, dtype=np.float64) + 1e-30
    conjugate = used.conj()
    products = (np.einsum("csb,csb->cs", used[:, d:], conjugate[:, :-d]) for d in lags)
    alike = np.average([_power(product) for product in products], 0, list(lags.values()))
    freedom = total**2 / (_DELAY_SHARE * alike + 1e-30)
    freedom[freedom < _LEAST_FREEDOM] = 0
    # Paulson's cube root turns the ratio of the energies inside and outside into a normal law.
    others = _DELAY_SHARE - 1
    root = np.cbrt(others * np.maximum(captured, 0) / np.maximum(total - captured, 1e-6 * total))
    scores: Doubles = (root - 1) * np.sqrt(9 * freedom / (1 + root**2 / others))
    return scores, delays


def _best_of_each(ids: Indices, scores: Doubles) -> Iterator[int]:
    order = np.argsort(-scores)
    _, firsts = np.unique(ids[order], return_index=True)
    for index in order[np.sort(firsts)][:_MOST_TRIED]:
        if scores[index] > _LIKELY_Z:
            yield int(index)


def _frames(spectra: Samples, template: Samples, lowest: float, hop: int, last: int) -> Indices:
    """Where the blocks start whose lowest carrier is within half a spacing of `lowest`."""
    windows = np.arange(len(spectra) // 2)
    scores, delays = np.zeros(windows.size), np.zeros(windows.size, np.int64)
    for halves in round(2 * lowest) + np.arange(-1, 2):
        shifted = np.roll(spectra[halves % 2 :: 2], -(halves // 2), axis=1)
        score, delay = _match(shifted, template)
        delays, scores = np.where(score > scores, delay, delays), np.maximum(score, scores)
    peaks = scores == maximum_filter1d(scores, 2 * _HOPS + 1)
    peaks &= scores > max(_FRAME_Z, _FRAME_SHARE * scores.max())
    starts: Indices = np.clip(windows * hop + delays, 0, last)[peaks]
    return starts


def _fit(
    beams: Samples,
    user: int,
    size: int,
    starts: Indices,
    lowest: float,
    expected: BandKeys,
    *,
    any_band: bool,
) -> tuple[tuple[BandKeys, ...], Doubles]:
    """Step 3: the bands, the likeliest first, and each frame's lowest carrier."""
    offsets = round(_FINE * lowest) + np.arange(-_REACH, _REACH + 1)
    bins = (offsets[:, None] + _FINE * np.arange(size)) % (_FINE * size)
    some = starts[: min(_MOST_FRAMES, max(1, _FIT_VALUES // size))]
    # [frame, offset, carrier, beam]
    spectra = _spectra(sliding_window_view(beams, size, axis=0)[some], _FINE)[:, bins]

    def energies(band: BandKeys) -> Floats:
        """Too narrow a band loses energy, and too wide a one gains none: the root tells both."""
        energy = _captured(spectra, _template(user, size, band))[0]
        return energy * np.float32(band.carriers(size).size ** -0.5)

    bands = [expected]
    if any_band:
        guards = np.arange(size // 2 - 1)
        near = guards[
            np.abs(_wrapped(lowest + size / 2 - guards.astype(float), size)) <= NEAR_CARRIERS
        ]
        guards = np.union1d(near, [expected.guard_carriers])
        bands = [BandKeys(int(guard), null) for guard in guards for null in (False, True)]
    fits = {band: energies(band) for band in bands}
    scores = {band: fit.max(axis=1).sum() for band, fit in fits.items()}
    bands.sort(key=lambda band: -scores[band])
    lowests: Doubles = offsets[fits[bands[0]].argmax(axis=1)] / _FINE
    # Of those that fit alike, a sender in tune is likeliest, and then the band that was given.
    alike = [band for band in bands if band.dc_null == bands[0].dc_null]
    close = [band for band in alike if scores[band] >= _CLOSE_FIT * scores[bands[0]]]
    in_tune = [band for band in close if abs(np.median(lowests) - band.carriers(size)[0]) <= 0.5]
    given = [band for band in close if band == expected]
    return tuple(dict.fromkeys([*in_tune, *given, *bands])), lowests
