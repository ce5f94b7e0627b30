"""The header that a GNU Radio ZMQ sink puts before its samples when `pass_tags` is on.

It does not state its length, so every tag has to be stepped over to find the samples.
"""

import struct

MAX_TAG_VALUES = 100_000

_HEADER = struct.Struct("<HBQQ")  # magic, version, offset, number of tags
_MAGIC, _VERSION = 0x5FF0, 1
_TAG_OFFSET_BYTES = 8
_VALUES_IN_A_TAG = 3  # key, value and source

# A serialized PMT value is one byte for its type, then big-endian fields.
_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NULL = range(7)
_PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _UINT64, _TUPLE, _INT64 = range(7, 14)
_FIXED_BYTES = {
    _TRUE: 0,
    _FALSE: 0,
    _NULL: 0,
    _INT32: 4,
    _DOUBLE: 8,
    _UINT64: 8,
    _INT64: 8,
    _COMPLEX: 16,
}
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8 … s64, f32, f64, c32, c64


def has_tag_header(message: memoryview) -> bool:
    return message[:3] == struct.pack("<HB", _MAGIC, _VERSION)


def read_tag_header(message: memoryview) -> tuple[int, int]:
    """The offset of the message's first item, and the header's length in bytes."""
    if len(message) < _HEADER.size or _HEADER.unpack_from(message)[:2] != (_MAGIC, _VERSION):
        raise ValueError(
            'it has no GNU Radio tag header; turn pass_tags on, or set source.framing = "raw"'
        )
    _, _, offset, tags = _HEADER.unpack_from(message)
    position, budget = _HEADER.size, MAX_TAG_VALUES
    try:
        for _ in range(tags):
            position += _TAG_OFFSET_BYTES
            # Counting the values still to come needs no recursion, however deep they nest.
            to_come = _VALUES_IN_A_TAG
            while to_come:
                position, members = _step_over(message, position)
                to_come += members - 1
                budget -= 1
                if to_come > budget:
                    raise ValueError(f"its tags hold more than {MAX_TAG_VALUES} values")
    except (IndexError, struct.error):
        raise ValueError("its tags are damaged") from None
    if position > len(message):
        raise ValueError("its tags are cut short")
    return offset, position


def _step_over(message: memoryview, position: int) -> tuple[int, int]:
    """Where the next value starts, and how many of the following ones belong to this one."""
    kind = message[position]
    position += 1
    if kind in _FIXED_BYTES:
        return position + _FIXED_BYTES[kind], 0
    if kind == _SYMBOL:
        return position + 2 + struct.unpack_from(">H", message, position)[0], 0
    if kind in (_PAIR, _DICT):
        return position, 2
    if kind in (_VECTOR, _TUPLE):
        return position + 4, struct.unpack_from(">I", message, position)[0]
    if kind == _UNIFORM_VECTOR:
        element, count, padding = struct.unpack_from(">BIB", message, position)
        return position + 6 + padding + count * _ELEMENT_BYTES[element & 0x7F], 0
    raise ValueError(f"its tags hold a value of the unknown type {kind}")
