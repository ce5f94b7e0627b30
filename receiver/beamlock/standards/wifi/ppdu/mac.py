"""MAC frames: their checksum, sender and sequence number, and aggregates of them."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

from beamlock.standards.wifi.ppdu.headers import crc8

_CHECKSUM_BYTES = 4
_GOOD_REMAINDER = 0x2144DF1C
_DELIMITER_BYTES = 4
_SIGNATURE = 0x4E
_MANAGEMENT, _CONTROL, _DATA = range(3)
_WRAPPER, _CTS, _ACK = 7, 12, 13


class Unpacked(NamedTuple):
    passed: dict[int, bytes]
    """The MAC frames with a good checksum, by their offset."""
    failed: dict[int, bytes]
    """Those without. Bytes of an aggregate that no delimiter announces count as one."""


def with_checksum(frame: bytes) -> bytes:
    return frame + zlib.crc32(frame).to_bytes(_CHECKSUM_BYTES, "little")


def passes(frame: bytes) -> bool:
    return len(frame) > _CHECKSUM_BYTES and zlib.crc32(frame) == _GOOD_REMAINDER


def transmitter(frame: bytes) -> bytes | None:
    """The address of whoever sent it on the air, if the frame names one."""
    if len(frame) < 16 + _CHECKSUM_BYTES or frame[0] & 3:
        return None
    kind, subtype, at = frame[0] >> 2 & 3, frame[0] >> 4, 10
    if kind != _CONTROL:
        return frame[at : at + 6] if kind in (_MANAGEMENT, _DATA) else None
    if subtype == _WRAPPER:
        subtype, at = frame[10] >> 4, 16
    if subtype in (_CTS, _ACK) or len(frame) < at + 6 + _CHECKSUM_BYTES:
        return None
    # A control frame may set the group bit, to signal its bandwidth.
    return bytes([frame[at] & 0xFE]) + frame[at + 1 : at + 6]


def sequence_number(frame: bytes) -> int | None:
    if len(frame) < 24 + _CHECKSUM_BYTES or frame[0] & 0xF not in (_MANAGEMENT << 2, _DATA << 2):
        return None
    return int.from_bytes(frame[22:24], "little") >> 4


def delimiter(length_bytes: int) -> bytes:
    field = length_bytes << 4
    return field.to_bytes(2, "little") + bytes([crc8(field, 16), _SIGNATURE])


def aggregate(frames: Iterable[bytes]) -> bytes:
    """An A-MPDU: each frame behind a delimiter, which starts on a multiple of four bytes."""
    joined = b""
    for frame in frames:
        joined += bytes(-len(joined) % _DELIMITER_BYTES) + delimiter(len(frame)) + frame
    return joined


def unpack(psdu: bytes, is_aggregate: bool) -> Unpacked:
    if not is_aggregate:
        return Unpacked({0: psdu}, {}) if passes(psdu) else Unpacked({}, {0: psdu})
    found, at, in_step = Unpacked({}, {}), 0, True
    while at + _DELIMITER_BYTES <= len(psdu):
        field, body = psdu[at] | psdu[at + 1] << 8, at + _DELIMITER_BYTES
        frame = psdu[body : body + (field >> 4)] if psdu[at + 3] == _SIGNATURE else b""
        if passes(frame):
            found.passed[body] = frame
            at, in_step = body + len(frame) + -len(frame) % _DELIMITER_BYTES, True
            continue
        is_sound = psdu[at + 3] == _SIGNATURE and psdu[at + 2] == crc8(field, 16)
        if frame if is_sound else in_step:
            found.failed[body] = frame or psdu[body:]
        # A failed frame's length is not trusted: it could step over a good one.
        at, in_step = body, is_sound and not frame
    return found
