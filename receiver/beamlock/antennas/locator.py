"""From users' channels to their first paths and to calibrated angles, whatever the waveform.

`Locator` keeps no state, and runs wherever frames are decoded. What it leaves for a reference
user, `ReferenceUser` finishes where frames are seen in order.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from beamlock.antennas.angles.path_refinement import refine_paths
from beamlock.antennas.angles.paths import PathFit
from beamlock.antennas.calibration import Errors
from beamlock.antennas.shapes import stated_shape
from beamlock.antennas.sounding import climb_delays, sound, without_errors
from beamlock.antennas.tracking import AntennaTracker
from beamlock.config import Config
from beamlock.dtypes import Indices, Samples
from beamlock.results import Frame, Sounding, UserResult
from beamlock.simd.jit import require

log = logging.getLogger(__name__)

GOOD_FIT = 0.8
"""If one path explains less of a known user's power, its echoes cost the others about 1°."""
# Below this, the strongest path at one antenna is seldom the strongest at the next.
_LEAST_FIT = 0.4
# A channel is smooth, so two carriers for each tap hold all of it.
_CARRIERS_PER_TAP = 2

Fields = dict[str, Any]


class Locator:
    """Finds first paths in channels, each of which was fitted to about `frame_blocks` blocks."""

    def __init__(self, config: Config, frame_blocks: int = 1) -> None:
        self._frame_blocks = frame_blocks
        self._config, self._shape = config, stated_shape(config.array)
        self._size, self._taps = config.waveform.fft_size, config.taps
        self._paths = PathFit(self._size, self._taps)
        if config.publish.paths:
            require(refine_paths)
        if config.array.reference_user is not None:
            require(climb_delays, without_errors)

    def __call__(self, frame: Frame) -> Frame:
        """`frame` with first paths, or else with the reference user's sounding."""
        users = tuple(self._located(user, frame.sample) for user in frame.users)
        return replace(frame, users=users)

    def sound(self, channel: Samples, carriers: Indices, noise_power: float) -> Sounding:
        looks = self._size * self._frame_blocks
        return sound(channel, carriers, self._size, self._taps, noise_power / looks)

    def first_path(
        self, channel: Samples, carriers: Indices, sample: int, *, is_calibrated: bool = True
    ) -> Fields:
        """The fields of a result that tell of it, if they are asked for."""
        if not self._config.publish.paths:
            return {}
        aperture = self._shape.aperture if is_calibrated else None
        if (path := self._paths.first_path(channel, carriers, aperture)) is None:
            return {}
        return {
            "arrival": sample + path.delay_samples,
            "direct_doa_deg": path.doa_deg,
            "direct_elevation_deg": path.elevation_deg,
        } | ({"side_uncertain": True} if path.side_uncertain else {})

    def channel_fields(self, channel: Samples) -> Fields:
        """`channel` if it is asked for, and else what takes it out of a result."""
        wanted = self._config.publish.channels
        return {"channel": channel} if wanted else {"channel": None, "carriers": None}

    def _located(self, user: UserResult, sample: int) -> UserResult:
        channel, carriers = user.channel, user.carriers
        reference = self._config.array.reference_user
        if channel is None or carriers is None:
            return user
        if reference is None:
            fields = self.first_path(channel, carriers, sample) | self.channel_fields(channel)
            return replace(user, **fields)
        if user.user == reference:
            return replace(user, sounding=self.sound(channel, carriers, user.noise_power or 0.0))
        return user


class ReferenceUser:
    """Keeps the array calibrated. It must see all frames, in order, after the `Locator`."""

    def __init__(self, config: Config) -> None:
        array = config.array
        self._config, self._locator, self._shape = config, Locator(config), stated_shape(array)
        wave = self._shape.wave(array.reference_doa_deg or 0.0, array.reference_elevation_deg)
        self._tracker = AntennaTracker(wave, config.waveform.fft_size)
        self._has_warned = False
        self._calibrated_at: int | None = None
        self.phase_jumps = 0

    def age_s(self, sample: int) -> float | None:
        """How long before `sample` it last calibrated the array; None if it has not."""
        if self._calibrated_at is None:
            return None
        return max(sample - self._calibrated_at, 0) / self._config.waveform.sample_rate_hz

    @property
    def errors(self) -> Errors | None:
        """What it has learnt of the antennas, beyond any file."""
        if self._calibrated_at is None:
            return None
        return Errors(self._tracker.gains, self._tracker.delay_samples)

    def forget(self) -> None:
        self._tracker.forget()
        self._calibrated_at = None

    def __call__(self, frame: Frame) -> Frame:
        for user in frame.users:
            if user.sounding:
                self._learn(user.sounding, user.cfo, frame.sample)
        users = tuple(self._calibrated(user, frame.sample) for user in frame.users)
        return replace(frame, users=users) if users else frame

    def _learn(self, sounding: Sounding, cfo: float, sample: int) -> None:
        if sounding.fit >= _LEAST_FIT:
            self.phase_jumps += self._tracker.update(sounding, cfo)
            if self._tracker.is_known.any():
                self._calibrated_at = sample
        if not sounding.fit >= GOOD_FIT and not self._has_warned:
            self._has_warned = True
            log.warning(
                "one path explains only %.0f%% of the reference user's power, so %s: "
                "clear its line of sight, or raise its power",
                100 * sounding.fit,
                "angles will be off" if sounding.fit >= _LEAST_FIT else "such frames are not used",
            )

    def _calibrated(self, user: UserResult, sample: int) -> UserResult:
        channel, carriers = user.channel, user.carriers
        if channel is None or carriers is None:
            return user
        fields: Fields = {"sounding": None}
        if is_calibrated := self._calibrated_at is not None:
            delays = self._tracker.delay_samples / self._config.waveform.fft_size
            channel = np.ascontiguousarray(channel)
            channel = without_errors(channel, carriers, user.cfo, self._tracker.gains, delays)
            stride = max(carriers.size // (_CARRIERS_PER_TAP * self._config.taps), 1)
            thinned = np.ascontiguousarray(channel[None, ::stride])
            fields |= self._shape.directions(thinned)[0]._asdict()
        fields |= self._locator.first_path(channel, carriers, sample, is_calibrated=is_calibrated)
        return replace(user, **fields, **self._locator.channel_fields(channel))
