"""Channels that change within a frame, followed from block to block.

Each block is detected with the predicted taps, and its decisions update them.
"""

import math
from dataclasses import replace

import numpy as np

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy.channel_fit import ChannelFit, cfo_rotations
from beamlock.phy.constellation import half_spacing, nearest_points
from beamlock.phy.frame_fit import FrameFitter, Guesses
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.method import Heard

# The data is at least this much worse than the training block foretold.
_WORSE = 2.0
# The first block's EVM is under this many half spacings. Random symbols give 0.82.
_STARTS_WELL = 0.72
# The filter is tuned for a Doppler spread that turns a path this far in a block. At twice as much
# the second block's decisions are already wrong.
_TURN_RAD = 0.2
# Decisions are right in most places, and so tell this much less than a training block.
_DECISION_NOISE = 2.0
# A delay or direction that is empty in the training block may still come to hold this share.
_LEAST_SHARE = 0.03
# Each pass cuts what the CFOs leak between users and carriers by about 20 dB.
_DETECTION_PASSES = 2
# Undoing a smaller gain would only blow up a carrier that holds nothing.
_LEAST_GAIN = 0.02


class DopplerTracker:
    def __init__(self, layout: Layout, fitter: FrameFitter, bits: dict[int, int]) -> None:
        """`bits` are each user's bits a symbol, by its id."""
        self._layout, self._fitter, self._bits = layout, fitter, bits
        self._waveform = waveform = layout.waveform
        self._turn_per_cfo = math.tau * waveform.block_samples / waveform.fft_size

    def shows_in(self, heard: Heard) -> bool:
        """Whether this user's frame starts well, and then grows worse than it should."""
        equalized, bits = heard.equalized, self._bits[heard.equalized.user]
        if heard.decoded.error_power < _WORSE * equalized.noise_variance.mean():
            return False
        first = equalized.symbols[0, self._layout.data_positions]
        first = first * np.exp(-1j * self._turn_per_cfo * equalized.cfo)
        errors = first - nearest_points(first, bits)
        return bool(
            np.vdot(errors, errors).real < first.size * (_STARTS_WELL * half_spacing(bits)) ** 2
        )

    def __call__(self, frame: Samples, heard: list[Heard]) -> list[Heard]:
        """`heard`, with those who failed decoded again from `frame[instant, antenna]`."""
        cfos = np.array([each.equalized.cfo for each in heard])
        symbols, variances = self._follow(frame, heard, cfos)
        again = []
        for each, own_symbols, variance in zip(heard, symbols, variances, strict=True):
            if not each.decoded.contents:
                equalized = replace(each.equalized, symbols=own_symbols, noise_variance=variance)
                each = Heard(equalized, self._fitter.decoder_of(each)(equalized))
            again.append(each)
        return again

    def _follow(self, frame: Samples, heard: list[Heard], cfos: Doubles) -> tuple[Samples, Floats]:
        """Unbiased symbols, [user, data block, carrier], and their variances, [user, carrier]."""
        layout, users = self._layout, [each.equalized.user for each in heard]
        sent = np.array([layout.training(user) for user in users])
        pilots = np.array([layout.pilots(user) for user in users])
        guesses = Guesses(sent[:, None], np.zeros(sent.shape, np.float32), cfos)
        training, *blocks = np.split(frame, 1 + self._waveform.data_blocks)
        first = self._fitter(training, guesses)
        taps = _TapFilter(self._fitter.delay_basis, first)
        rotations = cfo_rotations(cfos, self._waveform.fft_size)[:, :, None]
        symbols = np.empty((len(users), len(blocks), sent.shape[1]), np.complex64)
        variances = np.zeros(sent.shape, np.float32)
        for index, block in enumerate(blocks):
            body = block[self._waveform.cyclic_prefix :] - first.dc
            noise_power = first.noise_power + taps.predict()
            turns = np.exp(1j * self._turn_per_cfo * (index + 1) * cfos)[:, None]
            predicted, _ = _detect(layout, body, rotations, taps.channels, noise_power)
            for row, user in enumerate(users):
                sent[row] = nearest_points(predicted[row] / turns[row], self._bits[user])
            sent[:, layout.pilot_positions] = pilots[:, index]
            sent *= turns
            taps.update(self._fitter(block, guesses).channels)
            symbols[:, index], variance = _detect(
                layout, body, rotations, taps.channels, noise_power
            )
            variances += variance / len(blocks)
        return symbols, variances


class _TapFilter:
    """A Kalman filter of value and rate for each [user, delay dimension, spatial eigenvector].

    The priors are the moments of Clarke's spectrum, ω²/2 for the rate and 3ω⁴/8 for its change,
    times the power that the training block shows there. So empty places gather no noise.
    """

    def __init__(self, basis: Samples, first: ChannelFit) -> None:
        taps = basis.conj().T @ first.channels
        strengths, self._directions = np.linalg.eigh(taps.conj().swapaxes(1, 2) @ taps)
        self._basis, self._noise = basis, _DECISION_NOISE * first.noise_power
        strengths = np.maximum(strengths - self._noise * basis.shape[1], self._noise * _LEAST_SHARE)
        taps = taps @ self._directions
        profile = np.sum(np.abs(taps) ** 2 * strengths[:, None], axis=2)
        profile = profile / profile.sum(axis=1, keepdims=True) + _LEAST_SHARE / basis.shape[1]
        power = profile[:, :, None] * strengths[:, None]
        gain = power / (power + self._noise)
        self._value, self._rate = gain * taps, np.zeros_like(taps)
        self._variance, self._covariance = gain * self._noise, np.zeros_like(power)
        self._rate_variance = _TURN_RAD**2 / 2 * power
        # The rate's change keeps its sign for about 1/ω blocks, so it counts that many times over.
        self._wander = 3 / 8 * _TURN_RAD**3 * power

    @property
    def channels(self) -> Samples:
        """[user, carrier, antenna]"""
        channels: Samples = self._basis @ (self._value @ self._directions.conj().swapaxes(1, 2))
        return channels

    def predict(self) -> float:
        """Go one block on. Returns the power that the error adds at one antenna."""
        self._value += self._rate
        self._variance += 2 * self._covariance + self._rate_variance + self._wander / 3
        self._covariance += self._rate_variance + self._wander / 2
        self._rate_variance += self._wander
        return float(self._variance.sum() / (len(self._basis) * self._value.shape[2]))

    def update(self, channels: Samples) -> None:
        surprise = self._basis.conj().T @ channels @ self._directions - self._value
        precision = 1 / (self._variance + self._noise)
        gain, rate_gain = self._variance * precision, self._covariance * precision
        self._value += gain * surprise
        self._rate += rate_gain * surprise
        self._rate_variance -= rate_gain * self._covariance
        self._variance *= 1 - gain
        self._covariance *= 1 - gain


def _detect(
    layout: Layout, block: Samples, rotations: Samples, channels: Samples, noise_power: float
) -> tuple[Samples, Floats]:
    """Unbiased LMMSE estimates of x in y = Σₖ E(φₖ)·Fᴴ·diag(xₖ)·Hₖ, and their variances.

    `block` is [instant, antenna], `channels` [user, carrier, antenna], the results [user, carrier].
    """
    users, carriers, _ = channels.shape
    by_carrier = channels.swapaxes(0, 1)
    noise = np.eye(users, dtype=np.float32) * (noise_power * carriers / len(block))
    inverse = np.linalg.inv(by_carrier.conj() @ by_carrier.swapaxes(1, 2) + noise)
    # Channels change slowly by carrier, so these null the other users wherever their CFOs lie.
    weights = (inverse @ by_carrier.conj()).swapaxes(0, 1)
    gains = np.maximum(np.sum(weights * channels, axis=2).real, _LEAST_GAIN)
    symbols, left = np.zeros(gains.shape, np.complex64), block
    for done in range(_DETECTION_PASSES):
        if done:
            signals = layout.to_time((symbols[:, :, None] * channels).swapaxes(1, 2))
            left = block - (signals.swapaxes(1, 2) * rotations).sum(axis=0)
        spectra = np.fft.fft(left * rotations.conj(), axis=1, norm="forward")[:, layout.bins]
        symbols += np.sum(weights * spectra, axis=2) * carriers**0.5 / gains
    return symbols, np.maximum(1 / gains - 1, 0)
