"""Each antenna's gain, phase and delay, followed over the soundings of a user at a known place."""

import math

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Doubles, Samples
from beamlock.results import Sounding

# An antenna hears the user if its gain stands this far above that gain's noise. Noise alone gets
# there once in some million.
LEAST_HEARD_SNR = 20.0
# Beyond both of these, and beyond the noise, a change is a jump and not a drift.
_JUMP_RADIANS = math.radians(20)
_JUMP_SAMPLES = 0.5
# Changes count as real where they exceed the noise's by these factors: the mean over the antennas
# by a little, and a single antenna's by as much as noise reaches once in a million.
_DRIFT_OVER_NOISE = 1.5
_OUTLIER_OVER_NOISE = 14.0
# A delay of one sample turns the carriers by about this much, rms, in radians.
_RADIANS_PER_SAMPLE = 1.6
# The memory is at most some hundred frames, so that a drift below the noise cannot pile up.
_LEAST_WEIGHT = 0.01
_UNKNOWN = 1e9


class AntennaTracker:
    """A Kalman filter for each antenna, whose process noise is whatever the last change shows.

    So it averages while the array is still, and takes the latest sounding while it drifts.
    `wave[antenna]` is how the user would reach a perfect array.
    """

    def __init__(self, wave: Samples, fft_size: int) -> None:
        self._wave, self._size = wave, fft_size
        self.forget()

    def forget(self) -> None:
        self.gains: Samples = np.ones(self._wave.size, np.complex64)
        """Their mean power is 1. An antenna that never heard the user keeps 1, and no delay."""
        self.delay_samples: Doubles = np.zeros(self._wave.size)
        """From the median antenna."""
        self.variances: Doubles = np.full(self._wave.size, _UNKNOWN)
        """Of each gain, as a share of its power."""
        self.is_known = np.zeros(self._wave.size, bool)

    def update(self, sounding: Sounding, cfo: float) -> bool:
        """Returns whether the array has jumped, and so was calibrated afresh."""
        powers = np.abs(sounding.gains.astype(np.complex128)) ** 2
        heard = powers > LEAST_HEARD_SNR * sounding.noise_power
        if not heard.any():
            return False
        noise = np.where(heard, sounding.noise_power / np.where(heard, powers, 1), _UNKNOWN)
        delays = sounding.delay_samples
        gains = sounding.gains / self._wave * np.exp(2j * np.pi * cfo / self._size * delays)

        has_jumped = False
        if (both := heard & self.is_known).any():
            # The user's own power, phase and timing are no part of the array.
            old = self.gains[both]
            level = np.linalg.norm(old) / np.linalg.norm(gains[both])
            gains *= level * np.exp(-1j * np.angle(np.vdot(old, gains[both])))
            delays = delays - (delays - self.delay_samples)[both].mean()
            ratios, moves = gains[both] / old, (delays - self.delay_samples)[both]
            changes = np.abs(ratios - 1) ** 2 + (_RADIANS_PER_SAMPLE * moves) ** 2
            expected = 1.5 * (self.variances + noise)[both]  # a delay adds a third real unknown
            own = changes - _OUTLIER_OVER_NOISE * expected
            is_large = (np.abs(np.angle(ratios)) > _JUMP_RADIANS) | (np.abs(moves) > _JUMP_SAMPLES)
            has_jumped = bool((is_large & (own > 0)).any())
            common = max((changes - _DRIFT_OVER_NOISE * expected).mean(), 0)
            self.variances[both] += np.maximum(own, common)
        if has_jumped or not both.any():
            self.forget()
        self._blend(gains, delays, noise, heard)
        return has_jumped

    def _blend(
        self, gains: Samples, delays: Doubles, noise: Doubles, heard: NDArray[np.bool_]
    ) -> None:
        weights = np.maximum(self.variances / (self.variances + noise + 1e-30), _LEAST_WEIGHT)
        weights = np.where(self.is_known, weights, 1) * heard
        gains = (1 - weights) * self.gains + weights * gains
        delays = (1 - weights) * self.delay_samples + weights * delays
        self.variances = (1 - weights) ** 2 * self.variances + weights**2 * noise
        known = self.is_known = self.is_known | heard
        level = np.linalg.norm(gains[known]) / math.sqrt(np.count_nonzero(known))
        self.gains = np.where(known, gains / level, 1).astype(np.complex64)
        ordered = np.sort(delays[known])
        median = (ordered[ordered.size // 2] + ordered[(ordered.size - 1) // 2]) / 2
        self.delay_samples = np.where(known, delays - median, 0)
