"""One user's frame, from samples in which the others are only interference."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.dtypes import Floats, Samples
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.equalized import Equalized
from beamlock.phy.ofdm import to_samples, to_spectra, whole_vectors
from beamlock.phy.spatial.beams import noise_floor, strongest_beams
from beamlock.phy.spatial.combining import band_covariances, combine, mvdr, times_bands
from beamlock.phy.spatial.single_user import ChannelPrior, Decisions, Refit, refit
from beamlock.phy.user_decoder import DecodedUser
from beamlock.recovery.overlap.frame import ReadSamples, Reconstruction
from beamlock.results import UserResult
from beamlock.standards.native.decoder import user_decoders
from beamlock.standards.native.layout import layout_of
from beamlock.standards.native.untimed.timing import TimingEstimator, UserTiming

RINGING_SAMPLES = 6
"""A path between two samples rings so far on either side of the delay window."""
# Narrower bands null better, and have fewer snapshots for their covariance.
_BAND_CARRIERS, _MOST_BANDS = 26, 16
# A large array is reduced to the first, or to the second if there are four carriers for each.
_BEAMS = 16, 32
# The frame's covariance knows those who begin after the training block. But it holds the user
# too, whom a combiner from an inexact channel would null. So it gets only this weight, and
# every other block will do for it.
_FRAME_WEIGHT = np.float32(0.02)
# In noise powers.
_LOADING = 3.0
# The weights are fitted to the training block's own noise, so it shows too little at their output.
_UNSEEN_NOISE = 0.5
# A user that the search cannot tell from another in space lowers that one's SINR by more than this.
_UNEXPLAINED_DB = 6.0
# No frame is taken out so cleanly that a user this far beneath it could be decoded.
_DEEPEST_DB = 20.0


class Separator:
    """Reads a user's frame by MVDR, against what its training block shows of the others."""

    def __init__(self, config: Config) -> None:
        self.grid = grid = layout_of(config)
        self.decoders, self.shape = user_decoders(config), choose_shape(config.array)
        self.antennas, self._find_timing = config.array.antennas, TimingEstimator(grid)
        self.margin_samples = self._find_timing.reach_samples
        carriers, basis = grid.carriers.size, delay_model(grid, grid.taps)[0].T
        bands = max(min(carriers // _BAND_CARRIERS, _MOST_BANDS), 1)
        self.model = ChannelPrior(whole_vectors(basis), bands, _BEAMS[carriers >= 4 * _BEAMS[1]])
        self.to_delays = np.ascontiguousarray(self.model.basis.conj().T)
        self._trainings = whole_vectors(grid.trainings)

    def __call__(
        self, read: ReadSamples, user: int, start: int, cfo: float, noise_power: float | None = None
    ) -> "UntimedFrame":
        """From a `start` within `margin_samples`, and a `cfo` within half a carrier.

        A `noise_power` from a frame nearby saves measuring it.
        """
        first, model, basis = start - self.margin_samples, self.model, None
        beams = read(first, self.grid.frame_samples + 2 * self.margin_samples)
        if self.antennas > model.most_beams:
            basis = strongest_beams(beams, model.most_beams)
            beams = beams @ basis
        timing = self._find_timing(beams, first, user, start, cfo)
        beams = beams[timing.start - first :]
        spectra, training = self.spectra(beams, timing.cfo), self._trainings[user]
        channel = (spectra[0] * training.conj()) @ self.to_delays @ model.basis
        others = band_covariances(spectra[:1] - training * channel, model.edges)
        noise_power = noise_power or self._noise_power(others)
        mixed = band_covariances(spectra[:0:-2].copy(), model.edges) * _FRAME_WEIGHT + others
        weights, _ = mvdr(channel, mixed, model.edges, _LOADING * noise_power)
        passed = times_bands(weights.conj(), others, model.edges)
        passed += weights.conj() * np.float32(_UNSEEN_NOISE * noise_power)
        variance = np.abs((passed * weights).sum(axis=0))
        decoded = self.decode(user, combine(spectra[1:], weights), variance, timing.cfo)
        return UntimedFrame(
            self, user, start, timing, decoded, noise_power, beams, basis, spectra, channel
        )

    def spectra(self, beams: Samples, cfo: float) -> Samples:
        """Scaled so that a carrier holds x·h, where the mean |h|² is the user's power there."""
        gain = self.grid.carriers.size**0.5 / self.grid.fft_size
        return to_spectra(self.grid, beams, 0, cfo, gain)

    def decode(self, user: int, symbols: Samples, variance: Floats, cfo: float) -> DecodedUser:
        carriers, decoder = self.grid.carriers.size, self.decoders[user]
        symbols, variance = np.ascontiguousarray(symbols[:, :carriers]), variance[:carriers]
        equalized = Equalized(user=decoder.id, symbols=symbols, noise_variance=variance, cfo=cfo)
        return DecodedUser(equalized, decoder(equalized))

    def _noise_power(self, others: Samples) -> float:
        """On a carrier, from what the channel's fit has left of the training block."""
        carriers = self.grid.carriers.size
        free = max(carriers - len(self.model.basis), 1)
        return float(noise_floor(others.mean(axis=0), free) * carriers / free)


@dataclass(eq=False)
class UntimedFrame:
    """One user's frame of our own waveform. A `UserFrame`."""

    separator: Separator
    user: int
    """Its index in the configuration."""
    found_at: int
    timing: UserTiming
    reading: DecodedUser
    noise_power: float
    beams: Samples
    """[instant, beam], from the frame's start."""
    basis: Samples | None
    """[antenna, beam]; None where the beams are the antennas."""
    spectra: Samples
    trained: Samples
    """The channel as the training block showed it."""
    was_proven: bool = False
    """Chance cannot explain the training that the search found."""

    def __post_init__(self) -> None:
        decoded, self.sample, self.is_nulled = self.reading.decoded, self.timing.start, True
        self.stop = self.sample + self.separator.grid.frame_samples
        self.passed = decoded.contents is not None
        self.packets, self.is_mendable = (
            int(self.passed),
            not (self.passed or decoded.is_senders_fault),
        )
        is_finite = math.isfinite(decoded.cfo + decoded.error_power)
        self.error_power = decoded.error_power if is_finite else math.inf

    @property
    def may_hide_another(self) -> bool:
        return self.is_mendable or self.is_disturbed(len(self.separator.decoders) - 1)

    def is_disturbed(self, users_on_air: int) -> bool:
        levels_db = self._measured.snr_db, -10 * math.log10(self.error_power)
        return self.passed and is_disturbed(*levels_db, self.separator.antennas, users_on_air)

    def read_again(self, read: ReadSamples) -> "UntimedFrame":
        again = self.separator(read, self.user, self.found_at, self.timing.cfo)
        again.was_proven = self.was_proven
        return again

    def decisions(self) -> Decisions:
        """The whole frame has shown the CFO better than the training did."""
        return self._with_spectra(self.separator.spectra(self.beams, self.reading.decoded.cfo))

    def decode_with(self, decisions: Decisions, refit: Refit) -> Self:
        spectra, cfo = decisions.spectra, self.reading.decoded.cfo
        parts = [combine(spectra[run], combiner.weights) for run, combiner in refit.runs]
        variances = [len(p) / run[1].precisions for p, run in zip(parts, refit.runs, strict=True)]
        variance = np.sum(variances, axis=0) / np.float32(len(spectra))
        reading = self.separator.decode(self.user, np.vstack(parts), variance, cfo)
        return replace(self, reading=reading)

    def rebuild(self) -> list[Reconstruction]:
        """Without the training, unless the user is known to have sent.

        Guesses at a dense constellation copy whatever is on the air. So the other frames' would
        take out all that a fitted training has left, and it would then seem to prove its user.
        """
        grid, decoded = self.separator.grid, self.reading.decoded
        signal = to_samples(grid, self._sent[0], decoded.cfo)
        decoder = self.separator.decoders[self.user]
        if not (self.passed or self.was_proven or decoder.shows_constellation(decoded)):
            signal[: grid.block_samples] = 0
        taps = grid.taps + 2 * RINGING_SAMPLES
        return [Reconstruction(self.sample - RINGING_SAMPLES, signal, taps)]

    def result(self, with_symbols: bool, cleared: ReadSamples | None = None) -> UserResult:
        """With the samples `cleared` of others, a packet that has passed gives better symbols."""
        decoded = self.reading.decoded
        if cleared and self.passed:
            samples = cleared(self.sample, self.stop - self.sample)
            beams = samples if self.basis is None else samples @ self.basis
            decisions = self._with_spectra(self.separator.spectra(beams, decoded.cfo))
            better = self.decode_with(decisions, refit(decisions)).reading.decoded
            decoded = better if better.contents == decoded.contents else decoded
        return self.separator.decoders[self.user].result(self._measured, decoded, with_symbols)

    @cached_property
    def _sent(self) -> tuple[Samples, Floats]:
        return self.separator.decoders[self.user].sent(self.reading.decoded)

    def _with_spectra(self, spectra: Samples) -> Decisions:
        sent, variances = whole_vectors(self._sent[0][1:]), whole_vectors(self._sent[1])
        return Decisions(spectra[1:], sent, variances, self.trained, 1.0, self.separator.model)

    @cached_property
    def _measured(self) -> Equalized:
        """With the SNR and the direction. Over all blocks, the others average out of a channel."""
        separator = self.separator
        taps = (self._with_spectra(self.spectra).channel() @ separator.to_delays).T
        taps = taps if self.basis is None else taps @ self.basis.conj().T
        power = float(np.vdot(taps, taps).real) / (separator.antennas * separator.grid.fft_size)
        snr_db = 10 * math.log10(power / (self.noise_power + 1e-30) + 1e-12)
        direction = separator.shape.directions(np.ascontiguousarray(taps[None]))[0]._asdict()
        for name, value in (*direction.items(), ("cfo", self.timing.cfo), ("snr_db", snr_db)):
            setattr(self.reading.equalized, name, value)
        return self.reading.equalized


def is_disturbed(snr_db: float | None, sinr_db: float | None, antennas: int, users: int) -> bool:
    """Whether a frame's SINR hints at a user beneath it, beside the `users` who are known."""
    # With no antenna to spare, the others count as noise in the SNR too.
    gain_db = 10 * math.log10(antennas) if antennas > users else math.inf
    return (sinr_db or 0.0) < min((snr_db or 0.0) + gain_db - _UNEXPLAINED_DB, _DEEPEST_DB)
