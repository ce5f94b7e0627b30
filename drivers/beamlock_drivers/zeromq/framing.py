"""From ZeroMQ messages to blocks of whole instants, in each of the three framings."""

from collections.abc import Sequence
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
_CF32 = WIRE_FORMATS["cf32_le"]


class BadMessageError(ValueError):
    """A message to count and skip."""


@dataclass(slots=True)
class Block:
    """Whole instants, still in the format that they were sent in."""

    first_sample: int
    raw: NDArray[np.uint8]
    format: SampleFormat
    fresh: bool = False
    """The framing knows that this does not follow on from the block before."""


class Framing(Protocol):
    def parse(self, parts: Sequence[memoryview]) -> list[Block] | End:
        """Raises `BadMessageError`, and is then as if the message had not come."""

    def reset(self) -> None:
        """The next message comes from a new connection or a new stream."""


class _Header(msgspec.Struct):
    v: int
    end: bool = False
    first_sample: Annotated[int, msgspec.Meta(ge=0)] | None = None
    channels: int | None = None
    format: str | None = None


_decode_header = msgspec.json.Decoder(_Header).decode


def _read_header(part: memoryview) -> _Header:
    if len(part) > MAX_HEADER_BYTES:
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

    def parse(self, parts: Sequence[memoryview]) -> list[Block] | End:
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
        raw = np.frombuffer(parts[1], np.uint8)
        return [Block(header.first_sample, raw, wire_format)] if count else []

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

    def parse(self, parts: Sequence[memoryview]) -> list[Block] | End:
        if len(parts) != 1:
            raise BadMessageError(f"it has {len(parts)} parts, not 1; check source.framing")
        if self._is_end(parts[0]):
            return End()
        return self._blocks(parts[0])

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
    sample. The first two messages that follow on from each other settle it.
    """

    def __init__(self, channels: int, *, may_split: bool) -> None:
        super().__init__(channels, may_split=may_split)
        self._item_samples: int | None = None
        self._last: tuple[int, int] | None = None  # offset and samples

    def reset(self) -> None:
        """The offset tells a restart from a loss, but a new flowgraph may have other items."""
        self._item_samples = self._last = None

    def _blocks(self, message: memoryview) -> list[Block]:
        try:
            offset, header_bytes = read_tag_header(message)
        except ValueError as error:
            raise BadMessageError(str(error)) from None
        payload = message[header_bytes:]
        count = self._count_samples(payload)
        item_samples = 1 if count % self._channels else self._item_samples
        if item_samples is None and self._last is not None:
            step = offset - self._last[0]
            fitting = (size for size in (self._channels, 1) if step * size == self._last[1])
            item_samples = next(fitting, None)
        position = offset * (item_samples or self._channels)
        _check_index((position + count) // self._channels)
        self._item_samples, self._last = item_samples, (offset, count)
        return self._assemble(payload, position)
