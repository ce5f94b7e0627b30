"""From ZeroMQ messages to blocks of whole instants, in each of the three framings."""

from dataclasses import dataclass
from typing import Annotated, Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.formats import SampleFormat, sample_format
from beamlock_drivers.source import MAX_SAMPLE_INDEX, End
from beamlock_drivers.zeromq.gnuradio_tags import has_tag_header, read_tag_header

MAX_MESSAGE_BYTES = 256 << 20
MAX_HEADER_BYTES = 4096
WIRE_FORMATS = {name: sample_format(name) for name in ("cf32_le", "ci16_le")}
END_MESSAGE = b'{"v": 1, "end": true}'

CI16 = WIRE_FORMATS["ci16_le"]
# Messages in a row whose offsets fit one wrong vector length. Losses may mimic fewer.
_VECTOR_WITNESSES = 3
_CF32 = WIRE_FORMATS["cf32_le"]


class BadMessageError(ValueError):
    """A message to count and skip."""

    messages = 1
    """More, if earlier ones that were held back go with it."""


class Unread(Protocol):
    """A message's second part while it is still in the socket, until the next is asked for."""

    def __len__(self) -> int:
        """The bytes that are left: none, if the connection has broken."""

    def read_into(self, out: memoryview, unit_bytes: int) -> int:
        """Fill `out` with as many whole units as come soon, and return their bytes."""


Parts = list[memoryview | Unread]


@dataclass(slots=True)
class Block:
    """Whole instants, still in the format that they were sent in."""

    first_sample: int
    raw: NDArray[np.uint8] | Unread
    format: SampleFormat
    fresh: bool = False
    """The framing knows that this does not follow on from the block before."""


class Framing(Protocol):
    def parse(self, parts: Parts) -> list[Block] | End:
        """Raises `BadMessageError`, and is then as if the message had not come."""

    def flush(self) -> list[Block]:
        """What it has held back, since no next message has come."""

    def reset(self) -> None:
        """The next message comes from a new connection or a new stream."""


class _Header(msgspec.Struct):
    v: int
    end: bool = False
    first_sample: Annotated[int, msgspec.Meta(ge=0)] | None = None
    channels: int | None = None
    format: str | None = None


_decode_header = msgspec.json.Decoder(_Header).decode


def _read_header(part: memoryview | Unread) -> _Header:
    if len(part) > MAX_HEADER_BYTES or not isinstance(part, memoryview):
        raise BadMessageError(
            f"its header has {len(part)} bytes, over the limit of {MAX_HEADER_BYTES}; "
            'if the sender is GNU Radio, set source.framing to "raw" or "gnuradio"'
        )
    try:
        header = _decode_header(part)
    except (ValueError, RecursionError) as error:
        raise BadMessageError(f"its header is not the JSON of a sender ({error})") from None
    if header.v != 1:
        raise BadMessageError(f"it has version {header.v}, and this receiver reads version 1")
    return header


def _check_index(end_sample: int) -> None:
    if end_sample > MAX_SAMPLE_INDEX:
        raise BadMessageError("its sample index does not fit into 63 bits")


class BeamlockFraming:
    """A JSON header, then whole instants."""

    def __init__(self, channels: int) -> None:
        self._channels = channels

    def parse(self, parts: Parts) -> list[Block] | End:
        header = _read_header(parts[0])
        if len(parts) == 1 and header.end:
            return End()
        if len(parts) != 2:
            raise BadMessageError(f"it has {len(parts)} parts instead of a header and samples")
        if header.first_sample is None:
            raise BadMessageError("its header has no first_sample")
        if header.channels != self._channels:
            raise BadMessageError(
                f"it has {header.channels} channels, but array.antennas is {self._channels}"
            )
        if header.format not in WIRE_FORMATS:
            raise BadMessageError(
                f"its format is {header.format!r:.40}, not {' or '.join(WIRE_FORMATS)}"
            )
        wire_format = WIRE_FORMATS[header.format]
        count, rest = divmod(len(parts[1]), self._channels * wire_format.sample_bytes)
        if rest:
            raise BadMessageError(f"its {len(parts[1])} bytes are no whole number of instants")
        _check_index(header.first_sample + count)
        raw = np.frombuffer(parts[1], np.uint8) if isinstance(parts[1], memoryview) else parts[1]
        return [Block(header.first_sample, raw, wire_format)] if count else []

    def flush(self) -> list[Block]:
        return []

    def reset(self) -> None:
        """Every message says where it belongs, so there is nothing to forget."""


class RawFraming:
    """Bare cf32_le. `may_split` lets an instant run on into the next message."""

    def __init__(self, channels: int, *, may_split: bool) -> None:
        self._channels = channels
        self._may_split = may_split
        self._position = 0  # of the next message, in samples of single channels
        self._carry = b""
        self._torn = b""  # the start of a sample
        self._fresh = False

    def parse(self, parts: Parts) -> list[Block] | End:
        if len(parts) != 1 or not isinstance(parts[0], memoryview):
            raise BadMessageError(f"it has {len(parts)} parts, not 1; check source.framing")
        if self._is_end(parts[0]):
            return End()
        return self._blocks(parts[0])

    def flush(self) -> list[Block]:
        return []

    def reset(self) -> None:
        self._position += -self._position % self._channels
        self._carry = self._torn = b""
        self._fresh = True

    def _blocks(self, message: memoryview) -> list[Block]:
        # A tag header gives an odd length too, and must not be taken for a split sample.
        is_torn = len(message) % _CF32.sample_bytes and not has_tag_header(message)
        if self._may_split and len(message) and (is_torn or self._torn):
            message = memoryview(self._torn + message)
            whole_bytes = len(message) - len(message) % _CF32.sample_bytes
            message, self._torn = message[:whole_bytes], bytes(message[whole_bytes:])
        else:
            self._count_samples(message)
        return self._assemble(message, self._position)

    @staticmethod
    def _is_end(message: memoryview) -> bool:
        try:
            return bytes(message[:1]) == b"{" and _read_header(message).end
        except BadMessageError:
            return False

    def _count_samples(self, payload: memoryview) -> int:
        count, rest = divmod(len(payload), _CF32.sample_bytes)
        if rest or not count:
            raise BadMessageError(
                f"its {len(payload)} bytes are no whole number of cf32 samples; "
                "check source.framing against the sender's pass_tags"
            )
        if count % self._channels and not self._may_split:
            raise BadMessageError(
                f"its {count} samples are no whole number of instants of {self._channels} "
                'channels; send vectors of that length, or use source.socket = "pull"'
            )
        return count

    def _assemble(self, payload: memoryview, position: int) -> list[Block]:
        """Join `payload`, which starts at the sample `position`, to what was left over."""
        instant_bytes = self._channels * _CF32.sample_bytes
        if position != self._position:
            self._carry = b""
        self._position = position + len(payload) // _CF32.sample_bytes
        first_sample = -(-position // self._channels)
        head_bytes = -position % self._channels * _CF32.sample_bytes
        pieces: list[tuple[int, bytes | memoryview]] = []
        if self._carry:
            self._carry += payload[:head_bytes]
            if len(self._carry) < instant_bytes:
                return []
            pieces.append((first_sample - 1, self._carry))
        body = payload[head_bytes:]
        whole_bytes = len(body) - len(body) % instant_bytes
        if whole_bytes:
            pieces.append((first_sample, body[:whole_bytes]))
        self._carry = bytes(body[whole_bytes:])
        blocks = [Block(first, np.frombuffer(raw, np.uint8), _CF32) for first, raw in pieces]
        if blocks:
            blocks[0].fresh, self._fresh = self._fresh, False
        return blocks


class GnuRadioFraming(RawFraming):
    """Bare cf32_le behind the header of `pass_tags`, whose offset shows what was lost.

    The offset counts GNU Radio's items, and nothing says whether an item is an instant or one
    sample. The first two messages that follow on from each other settle it. Offsets that fit
    some other vector length are held back until it is clear whether that was chance.
    """

    def __init__(self, channels: int, *, may_split: bool) -> None:
        super().__init__(channels, may_split=may_split)
        self._item_samples: int | None = None
        self._last: tuple[int, int] | None = None  # offset and samples
        self._suspect_length = self._witnesses = 0
        self._has_split = False
        self._held: list[tuple[memoryview, int]] = []

    def flush(self) -> list[Block]:
        held, self._held = self._held, []
        return [block for payload, position in held for block in self._assemble(payload, position)]

    def reset(self) -> None:
        """The offset tells a restart from a loss, but a new flowgraph may have other items."""
        self._item_samples = self._last = None
        self._has_split = False
        self._suspect_length = self._witnesses = 0

    def _blocks(self, message: memoryview) -> list[Block]:
        try:
            offset, header_bytes = read_tag_header(message)
        except ValueError as error:
            raise BadMessageError(str(error)) from None
        payload = message[header_bytes:]
        self._learn_items(offset, len(payload) // _CF32.sample_bytes)
        count = self._count_samples(payload)
        self._has_split |= count % self._channels > 0
        position = offset * (1 if self._has_split else self._item_samples or self._channels)
        _check_index((position + count) // self._channels)
        self._held.append((payload, position))
        is_suspect = self._witnesses and len(self._held) < _VECTOR_WITNESSES
        return [] if is_suspect else self.flush()

    def _learn_items(self, offset: int, count: int) -> None:
        last, self._last = self._last, (offset, count)
        if last is None or self._item_samples:
            return
        step = offset - last[0]
        length = last[1] // step if step > 0 and last[1] % step == 0 else 0
        if length in (1, self._channels):
            self._item_samples, length = length, 0
        is_again = length == self._suspect_length
        self._suspect_length, self._witnesses = length, length and self._witnesses * is_again + 1
        if self._witnesses >= _VECTOR_WITNESSES:
            error = BadMessageError(
                f"its offsets show vectors of {length} samples, but array.antennas is "
                f"{self._channels}: give GNU Radio's sink that vector length, or set "
                f"array.antennas = {length}"
            )
            error.messages += len(self._held)
            self._held.clear()
            raise error
