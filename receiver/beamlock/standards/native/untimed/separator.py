"""One user's frame, from samples in which the others are only interference.

The others are not aligned to its blocks, so each spreads over all carriers. They are nulled in
space, band by band, with no knowledge of who they are.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.dtypes import Floats, Samples, read_only
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.equalized import Equalized
from beamlock.phy.spatial.beams import noise_floor, strongest_beams
from beamlock.phy.spatial.covariance import band_edges, covariances, padded
from beamlock.phy.spatial.mvdr import combine, mvdr_for, output_power
from beamlock.phy.user_decoder import Decoded, DecodedUser, UserDecoder
from beamlock.simd.lanes import LANES
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.untimed.air import Air
from beamlock.standards.native.untimed.lock import Lock, Locker
from beamlock.standards.native.untimed.spectra import BlockSpectra, beam_count, correlate

# Narrower bands null better, and have fewer snapshots for their covariance.
_BAND_CARRIERS = 26
_MOST_BANDS = 16
# The frame's covariance knows those who begin after the training block. But it holds the user
# too, whom a combiner from an inexact channel would null. So it gets only this weight.
_FRAME_WEIGHT = 0.02
# In noise powers.
_FIRST_LOADING = 3.0
_REFIT_LOADING = 0.1
# The weights are fitted to the training block's own noise, so it shows too little at their output.
_UNSEEN_NOISE = 0.5
_MOST_REFITS = 3
# A refit that leaves more than this share of the error power is the last.
_LEAST_PROGRESS = 0.9


class Separated(NamedTuple):
    user: int
    """Its index in the configuration."""
    lock: Lock
    heard: DecodedUser
    noise_power: float

    @property
    def passed(self) -> bool:
        return self.heard.decoded.contents is not None

    @property
    def error_power(self) -> float:
        return self.heard.decoded.error_power

    @property
    def levels_db(self) -> tuple[float, float]:
        """The SNR at one antenna, and the SINR of the symbols."""
        return self.heard.equalized.snr_db or 0.0, -10 * math.log10(self.error_power)


class _View(NamedTuple):
    """A frame with its margins, in the beams that the kernels take."""

    beams: Samples
    basis: Samples | None
    """[antenna, beam]; None where the beams are the antennas."""


class Separator:
    def __init__(self, config: Config, layout: Layout, decoders: list[UserDecoder]) -> None:
        self._config, self._waveform, self._decoders = config, config.waveform, decoders
        self._shape = choose_shape(config.array)
        self._spectra, self._lock = BlockSpectra(layout), Locker(config, layout)
        self.margin_samples = self._lock.reach_samples
        self._trainings = [layout.training(user.id)[:, None] for user in config.users]
        self._delays = delay_model(layout, config.taps)[0]
        self._to_delays = np.ascontiguousarray(self._delays.conj().T)
        carriers = layout.carriers.size
        self._edges = band_edges(carriers, min(carriers // _BAND_CARRIERS, _MOST_BANDS))
        self._most_beams = beam_count(layout)

    def __call__(
        self,
        air: Air,
        user: int,
        start: int,
        cfo: float,
        *,
        retries: bool = True,
        noise_power: float | None = None,
    ) -> Separated:
        """From a `start` within `margin_samples`, and a `cfo` within half a carrier.

        A `noise_power` from a frame nearby saves measuring it.
        """
        margin = self.margin_samples
        view = self._view(air, start - margin, self._waveform.frame_samples + 2 * margin)
        lock = self._lock(view.beams, user, margin, cfo)
        spectra = self._spectra(view.beams, lock.start, lock.cfo)
        training = self._trainings[user]
        channel = self._delays @ (self._to_delays @ (spectra[0] * training.conj()))
        others = covariances(spectra[:1] - training * channel, self._edges)
        noise_power = noise_power or self._noise_power(others)
        mixed = covariances(spectra[1:], self._edges)
        mixed *= _FRAME_WEIGHT
        mixed += others
        weights, _ = mvdr_for(channel, mixed, _FIRST_LOADING * noise_power)
        variance = output_power(weights, others, _UNSEEN_NOISE * noise_power)
        equalized = self._equalized(user, spectra, weights, variance, lock.cfo)
        decoded = self._decoders[user](equalized)

        for _ in range(_MOST_REFITS if retries else 0):
            if decoded.contents or not math.isfinite(decoded.cfo):
                break
            spectra = self._spectra(view.beams, lock.start, decoded.cfo)
            equalized = self._refit(user, spectra, decoded, noise_power)
            error_power, decoded = decoded.error_power, self._decoders[user](equalized)
            if decoded.error_power > _LEAST_PROGRESS * error_power:
                break
        equalized.cfo = lock.cfo
        self._describe(equalized, view, spectra, self._decoders[user].sent(decoded), noise_power)
        return Separated(
            user, lock.moved(start - margin), DecodedUser(equalized, decoded), noise_power
        )

    def polished(self, air: Air, frame: Separated) -> Separated:
        """With the better symbols that a packet which has passed makes possible."""
        view = self._view(air, frame.lock.start, self._waveform.frame_samples)
        equalized, decoded = frame.heard
        spectra = self._spectra(view.beams, 0, decoded.cfo)
        again = self._refit(frame.user, spectra, decoded, frame.noise_power)
        better = self._decoders[frame.user](again)
        is_same = decoded.contents is not None and better.contents == decoded.contents
        return frame._replace(heard=DecodedUser(equalized, better)) if is_same else frame

    def _view(self, air: Air, start: int, count: int) -> _View:
        samples = air.cut(start, count)
        antennas = samples.shape[1]
        if antennas <= self._most_beams:
            return _View(read_only(padded(samples) if antennas % LANES else samples), None)
        basis = strongest_beams(samples, self._most_beams)
        return _View(read_only(samples @ basis), basis)

    def _noise_power(self, others: Samples) -> float:
        """On a carrier, from what the channel's fit has left of the training block."""
        carriers, dimensions = self._delays.shape
        free = max(carriers - dimensions, 1)
        return float(noise_floor(others.mean(axis=0), free) * carriers / free)

    def _equalized(
        self, user: int, spectra: Samples, weights: Samples, variance: Floats, cfo: float
    ) -> Equalized:
        user_id, symbols = self._config.users[user].id, combine(spectra[1:], weights)
        return Equalized(user=user_id, symbols=symbols, noise_variance=variance, cfo=cfo)

    def _refit(
        self, user: int, spectra: Samples, decoded: Decoded, noise_power: float
    ) -> Equalized:
        """With the decisions as training, all blocks show the channel and the others."""
        sent, variances = self._decoders[user].sent(decoded)
        sent = np.ascontiguousarray(sent, np.complex64)
        energy = np.vecdot(sent.T, sent.T).real + variances
        matched = self._to_delays @ correlate(spectra, sent)
        channel = self._delays @ np.linalg.solve(self._to_delays * energy @ self._delays, matched)
        others = covariances(spectra - sent[..., None] * channel, self._edges)
        weights, precision = mvdr_for(channel, others, _REFIT_LOADING * noise_power)
        return self._equalized(user, spectra, weights, np.reciprocal(precision), decoded.cfo)

    def _describe(
        self,
        equalized: Equalized,
        view: _View,
        spectra: Samples,
        guess: tuple[Samples, Floats],
        noise_power: float,
    ) -> None:
        """Fill in the SNR and the direction.

        The others pollute a channel from the training block. Over all blocks they average out.
        """
        antennas, sent = self._config.array.antennas, np.ascontiguousarray(guess[0], np.complex64)
        energy = np.vecdot(sent.T, sent.T).real + guess[1]
        taps = (self._to_delays / energy) @ correlate(spectra, sent)
        taps = taps[:, :antennas] if view.basis is None else taps @ view.basis.conj().T
        power = float(np.vdot(taps, taps).real) / (antennas * self._waveform.fft_size)
        equalized.snr_db = 10 * math.log10(power / (noise_power + 1e-30) + 1e-12)
        direction = self._shape.directions(np.ascontiguousarray(taps[None]))[0]
        for name, value in zip(direction._fields, direction, strict=True):
            setattr(equalized, name, value)
