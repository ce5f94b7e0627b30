"""What a running receiver has to say against its array, now and then."""

from beamlock.antennas.shapes import choose_shape
from beamlock.antennas.wiring import WiringCheck
from beamlock.config import Config
from beamlock.results import Frame

# The wiring is judged after so many frames, and from then on by the clock. A search through the
# slips can take 50 ms, in the thread that orders the results.
_EARLY_FRAMES = (2, 8, 64)
_PERIOD_S = 30.0
_QUIET_AFTER_COMPLAINT_S = 600.0
# One poor frame may be a collision.
_POOR_FIT_FRAMES = 3
# Fewer antennas fit some plane wave whatever their phases.
_LEAST_ANTENNAS = 4


class ArrayWatch:
    """Complains when many frames fit the configured array poorly."""

    def __init__(self, config: Config) -> None:
        self._wiring = WiringCheck(config)
        is_judged = config.array.antennas >= _LEAST_ANTENNAS
        self._poor_fit = choose_shape(config.array).poor_fit if is_judged else 0.0
        self._frames = self._poor_frames = 0
        self._due_s, self._quiet_until_s = _PERIOD_S, 0.0

    def complaint(self, frame: Frame, now_s: float) -> str | None:
        """It must see every frame. `now_s` counts from start-up."""
        self._frames += 1
        best_fit = -1.0
        for user in frame.users:
            self._wiring.add(user)
            if user.array_fit is not None and user.array_fit > best_fit:
                best_fit = user.array_fit
        self._poor_frames = self._poor_frames + 1 if 0 <= best_fit < self._poor_fit else 0
        is_poor = self._poor_frames >= _POOR_FIT_FRAMES
        is_due = is_poor or self._frames in _EARLY_FRAMES or now_s >= self._due_s
        if not is_due or now_s < self._quiet_until_s:
            return None
        self._due_s = now_s + _PERIOD_S
        verdict = self._wiring.verdict()
        if not is_poor and (verdict is None or verdict.fits):
            return None
        self._quiet_until_s = now_s + _QUIET_AFTER_COMPLAINT_S
        if verdict and not verdict.fits:
            return verdict.text
        return (
            "the array looks uncalibrated, so angles are unreliable; set array.reference_user, "
            'run `beamlock calibrate`, or set array.geometry = "unknown"'
        )
