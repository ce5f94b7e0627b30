"""SigMF's `spatial` extension: the order of the channels, and where their antennas are.

Its axes have the boresight along +x and a line of antennas along y. Ours have the line along −x
and broadside along +y: the same axes, a quarter turn about z apart.
"""

import logging
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.sigmf.recording import Recording

_log = logging.getLogger(__name__)

EXTENSION = {"name": "spatial", "version": "1.1.0", "optional": True}
SPEED_OF_LIGHT_M_S = 299_792_458.0
_TO_SIGMF = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])  # a row of ours, times this
_PLACE_TOLERANCE_WAVELENGTHS = 0.03  # 11° of phase at worst
_MOST_PLACES_LOGGED = 32
_Metres = Annotated[float, msgspec.Meta(gt=-1e9, lt=1e9)]


class _Element(msgspec.Struct):
    point: tuple[_Metres, _Metres, _Metres] | None = None


def in_channel_order(name: str, recordings: list[Recording]) -> list[Recording]:
    """Sorted by `spatial:channel_index`, where that gives each a place of its own."""
    indices = [recording.metadata.description.channel_index for recording in recordings]
    stated = {index for index in indices if index is not None}
    if len(stated) < len(recordings):
        if stated:
            _log.warning(
                "%s: spatial:channel_index is missing or repeated, so the recordings stay in "
                "the order listed",
                name,
            )
        return recordings
    ordered = [recordings[indices.index(index)] for index in sorted(stated)]
    if ordered != recordings:
        _log.info("%s: taking the recordings in the order of their spatial:channel_index", name)
    return ordered


def stated_positions_m(recordings: list[Recording]) -> NDArray[np.float64] | None:
    """[antenna, xyz] in our axes, if `spatial:element_geometry` places every antenna."""
    points: list[tuple[float, float, float] | None] = []
    for recording in recordings:
        metadata = recording.metadata
        own = metadata.captures[0].element_geometry if metadata.captures else None
        try:
            listed = msgspec.convert(own or metadata.collection_geometry or [], list[_Element])
        except msgspec.ValidationError as error:
            _log.warning("%s: spatial:element_geometry is ignored: %s", recording.name, error)
            return None
        if not own or len(listed) != recording.channels:  # it lists the whole array
            index = metadata.description.channel_index
            listed = listed[len(points) if index is None else index :][: recording.channels]
        points += [element.point for element in listed]
        if len(listed) < recording.channels or None in points:
            return None
    positions_m: NDArray[np.float64] = np.array(points, np.float64) @ _TO_SIGMF.T
    return positions_m


def compare_geometry(
    name: str,
    stated_m: NDArray[np.float64] | None,
    frequency_hz: float | None,
    configured: NDArray[np.float64] | None,
) -> None:
    """Warn if the configured places, in wavelengths, are not the stated ones.

    Where it stands and which way it faces do not matter; with no frequency, nor does its size.
    """
    if stated_m is None or configured is None:
        return
    ours, theirs = (places - places.mean(axis=0) for places in (configured, stated_m))
    if frequency_hz:
        theirs *= frequency_hz / SPEED_OF_LIGHT_M_S
    elif size := np.linalg.norm(theirs):
        theirs *= np.linalg.norm(ours) / size
    our_plan, their_plan = (places[:, 0] + 1j * places[:, 1] for places in (ours, theirs))
    turn = np.exp(1j * np.angle(np.vdot(their_plan, our_plan)))
    errors = np.hypot(np.abs(their_plan * turn - our_plan), theirs[:, 2] - ours[:, 2])
    if errors.max() <= _PLACE_TOLERANCE_WAVELENGTHS:
        return
    remedy = "correct [array]"
    if frequency_hz and len(stated_m) <= _MOST_PLACES_LOGGED:
        places = np.round(stated_m * frequency_hz / SPEED_OF_LIGHT_M_S, 3) + 0.0
        remedy = f'set geometry = "custom" and positions_wavelengths = {places.tolist()}'
    _log.warning(
        "%s places antenna %d (spatial:element_geometry) %.2f wavelengths from where [array] does, "
        "so angles will be wrong: %s",
        *(name, errors.argmax(), errors.max(), remedy),
    )


def element_geometry(
    positions_wavelengths: NDArray[np.float64], frequency_hz: float | None
) -> list[dict[str, Any]]:
    """The field's value, to a micrometre, for antennas at [antenna, xyz] in our axes."""
    if not frequency_hz:
        return [{"unknown": True}] * len(positions_wavelengths)
    points_m = positions_wavelengths @ _TO_SIGMF * (SPEED_OF_LIGHT_M_S / frequency_hz)
    return [{"point": point} for point in (np.round(points_m, 6) + 0.0).tolist()]
