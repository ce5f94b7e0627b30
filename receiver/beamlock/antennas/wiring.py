"""Whether users in line of sight fit the stated array, and which slip of the cables if not."""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamlock.antennas.angles.aperture import Aperture
from beamlock.antennas.shapes import stated_shape
from beamlock.antennas.steering import plane_waves
from beamlock.config import Config
from beamlock.dtypes import Doubles, Indices, Samples
from beamlock.results import UserResult
from beamlock_drivers.settings import SoapySettings

# A misfit is the share of a user's power that the best plane wave leaves, by phases alone. Errors
# of 10° rms leave 0.03. A slip is named from 13°, if mending it takes most of that away, and any
# other fault is reported from 23°.
_LEAST_MISFIT_OF_A_SLIP = 0.05
_LEAST_MISFIT = 0.15
_LEFT_AFTER_MENDING = 1 / 6
# Echoes too close to tell from the path ripple the levels as much as the phases. Wiring does not.
_PHASE_OVER_LEVEL_RIPPLE = 2.5
# With fewer phases to spare than this, some slip would explain an echo by chance.
_SPARE_PHASES_FOR_PROOF = 8
_LEAST_SPARE_PHASES = 2
# An antenna 20 dB under the rest is dead, and its phase is noise.
_DEAD_LEVEL = 0.1
# Slips whose misfits differ by less than noise would make them are equally likely.
_TIE_FACTOR, _TIE_MISFIT = 1.5, 0.003
# These keep a search under about 50 ms.
_MOST_RADIOS, _MOST_USERS, _MOST_GRID_VALUES = 16, 6, 1 << 18
# A user is in line of sight if it was on one path in all of its last few frames.
_FRAMES_KEPT = 3
_CALIBRATE = "set array.reference_user, or run `beamlock calibrate`"


class Verdict(NamedTuple):
    """Whether the users' channels fit the array as it is wired, and what to tell the operator."""

    fits: bool
    text: str
    channels: tuple[int, ...] | None = None
    """The `source.channels` that would make the users fit, where there is one."""


class _Slip(NamedTuple):
    """A common mistake in wiring, as the change that would undo it."""

    text: str
    order: Indices
    """For each antenna, the present one that belongs there."""
    turns: Samples | None = None
    """What then multiplies each."""


class WiringCheck:
    """`add` is cheap enough for every result. `verdict` is not."""

    def __init__(self, config: Config) -> None:
        self._config, self._shape = config, stated_shape(config.array)
        self._recent: dict[int, deque[bytes | None]] = {}

    def add(self, result: UserResult) -> None:
        if (recent := self._recent.get(result.user)) is None:
            recent = self._recent[result.user] = deque(maxlen=_FRAMES_KEPT)
        recent.append(result.signature)

    def verdict(self) -> Verdict | None:
        """None if nobody is in line of sight, or the array is too small to tell."""
        aperture, array = self._shape.aperture, self._config.array
        seen = {
            user: np.frombuffer(recent[-1] or b"", np.complex64)
            for user, recent in sorted(self._recent.items())
            if all(recent) and user != array.reference_user  # which fits by its own calibration
        }
        users = list(seen)[:_MOST_USERS]
        if aperture is None or not users:
            return None
        signatures = np.array([seen[user] for user in users])
        levels = np.abs(signatures) / np.abs(signatures).mean(axis=1, keepdims=True)
        is_live = levels.max(axis=0) > _DEAD_LEVEL
        spare_phases = len(users) * (np.count_nonzero(is_live) - 1 - aperture.rank)
        if spare_phases < _LEAST_SPARE_PHASES:
            return None
        phases = (np.exp(1j * np.angle(signatures)) * is_live).astype(np.complex64)
        misfits = _fit_waves(phases, aperture)[0]
        misfit = float(misfits.mean())
        who = f"user{'s' * (len(users) > 1)} {', '.join(map(str, users))}"
        account = f"plane waves explain {1 - misfit:.0%} of {who}, in line of sight"
        if misfit < _LEAST_MISFIT_OF_A_SLIP:
            return Verdict(True, account)

        complaint = f"the users do not fit the stated array: {account}"
        ripple = _level_ripple(levels[:, is_live])
        is_echo = misfit < _PHASE_OVER_LEVEL_RIPPLE * ripple
        if not is_echo or spare_phases >= _SPARE_PHASES_FOR_PROOF:
            slips = self._best_slips(phases, aperture, _LEFT_AFTER_MENDING * misfit)
            if slips:
                advice = ". Or else ".join(self._advice(*slip, users[0]) for slip in slips)
                channels = None if slips[0][0].turns is not None else self._channels(slips[0][0])
                return Verdict(False, f"{complaint}. They would fit if {advice}", channels)
        if is_echo or np.quantile(misfits, 0.5, method="lower") < _LEAST_MISFIT:
            return None if is_echo else Verdict(True, account)
        remedy = _CALIBRATE if array.reference_user is None else "check array.reference_doa_deg"
        return Verdict(False, f"{complaint}. Check the cables' order and [array], then {remedy}")

    def _best_slips(
        self, phases: Samples, aperture: Aperture, most_misfit: float
    ) -> list[tuple[_Slip, float | None]]:
        """The likeliest, and one as good if there is one, each with the first user's angle."""
        array = self._config.array
        if aperture.grid_weights.size > _MOST_GRID_VALUES:
            return []
        slips = list(_slips(array.antennas, with_turns=array.reference_user is None))
        # A reference user has bent each channel to the wave of the place that it was stated at.
        bent = np.ones(array.antennas, np.complex64)
        if array.reference_doa_deg is not None:
            bent = self._shape.wave(array.reference_doa_deg, array.reference_elevation_deg)
        mended = np.array(
            [(phases / bent)[:, s.order] * (bent if s.turns is None else s.turns) for s in slips]
        )
        misfits, k = _fit_waves(mended.reshape(-1, array.antennas), aperture)
        misfits = misfits.reshape(len(slips), -1).mean(axis=1)
        limit = min(_TIE_FACTOR * misfits.min() + _TIE_MISFIT, most_misfit, _LEAST_MISFIT_OF_A_SLIP)
        best = np.flatnonzero(misfits < limit)[:2]
        return [(slips[index], aperture.bearing(k[index * len(phases)])[0]) for index in best]

    def _channels(self, slip: _Slip) -> tuple[int, ...]:
        source = self._config.source
        now = source.channels if isinstance(source, SoapySettings) else None
        return tuple(now[antenna] if now else antenna for antenna in slip.order.tolist())

    def _advice(self, slip: _Slip, doa_deg: float | None, user: int) -> str:
        text = slip.text + ("" if doa_deg is None else f" (user {user} is then at {doa_deg:.0f}°)")
        if slip.turns is not None:
            return f"{text}, as a radio can be after each tuning: {_CALIBRATE}"
        line = f"source.channels = {list(self._channels(slip))}"
        if isinstance(self._config.source, SoapySettings):
            return f"{text}: set {line}"
        return f"{text}: put the channels in the order that radios would take as {line}"


def _fit_waves(phases: Samples, aperture: Aperture) -> tuple[Doubles, Doubles]:
    """The misfit [row] and k [row, axis] of the plane wave nearest to `phases[row, antenna]`."""
    k = aperture.grid[np.abs(phases @ aperture.grid_weights).argmax(axis=1)]
    slopes = np.linalg.pinv(2 * np.pi * aperture.coordinates).T
    for _ in range(3):  # from the grid's top, each step leaves a tenth of the last
        left = phases * plane_waves(-k, aperture.coordinates)
        beams = left.sum(axis=1, keepdims=True)
        k = k + (left * np.exp(-1j * np.angle(beams))).imag @ slopes
    return 1 - np.abs(beams[:, 0] / np.abs(phases).sum(axis=1)) ** 2, k


def _level_ripple(levels: Doubles) -> float:
    """The variance of ln `levels[user, antenna]`, less what the antennas' own gains explain."""
    nepers = np.log(np.maximum(levels, _DEAD_LEVEL))
    nepers -= nepers.mean(axis=1, keepdims=True)
    return float(nepers.var(axis=0, ddof=1).mean() if len(levels) > 1 else nepers.var(ddof=1))


def _slips(antennas: int, *, with_turns: bool) -> Iterator[_Slip]:
    """For radios of any one size, each different slip once, the likelier first."""
    sizes = [size for size in range(2, antennas) if antennas % size == 0] + [1]
    layouts = [np.arange(antennas).reshape(-1, size) for size in sizes]
    seen = {np.arange(antennas).tobytes()}
    for slip in itertools.chain(*map(_swaps, layouts)):
        if slip.order.tobytes() not in seen:
            seen.add(slip.order.tobytes())
            yield slip
    for radios in layouts if with_turns else ():
        # Of two radios, either one's turn is the other's.
        for radio in radios[len(radios) == 2 :] if len(radios) <= _MOST_RADIOS else ():
            for degrees, turn in ((90, "a quarter"), (-90, "a quarter"), (180, "a half")):
                turns = np.ones(antennas, np.complex64)
                turns[radio] = np.exp(-1j * np.radians(degrees))
                verb = "are" if len(radio) > 1 else "is"
                text = f"{_named(radio)} {verb} off by {turn} turn, {degrees:+}°"
                yield _Slip(text, radios.ravel(), turns)


def _swaps(radios: Indices) -> Iterator[_Slip]:
    """`radios[radio, channel]` are antennas."""
    count, size = radios.shape
    if size == 2:
        yield _Slip("the two cables of each pair are crossed", radios[:, ::-1].ravel())
    if count <= _MOST_RADIOS:
        for first, second in itertools.combinations(range(count), 2):
            order = radios.copy()
            order[[first, second]] = radios[[second, first]]
            text = f"{_named(radios[first])} and {_named(radios[second])} are swapped"
            yield _Slip(text, order.ravel())
    if size == 1:
        return
    for index in range(count if count <= 4 * _MOST_RADIOS else 0):
        order = radios.copy()
        order[index] = radios[index, ::-1]
        yield _Slip(f"the cables of {_named(radios[index])} are crossed", order.ravel())
    yield _Slip(f"each radio's {size} cables run backwards", radios[:, ::-1].ravel())
    yield _Slip(f"the radios, of {size} channels each, run backwards", radios[::-1].ravel())


def _named(radio: Indices) -> str:
    return f"antenna {radio[0]}" if len(radio) == 1 else f"antennas {radio[0]} to {radio[-1]}"
