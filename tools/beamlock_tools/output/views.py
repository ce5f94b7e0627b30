"""Messages on standard output: as a table, JSON Lines, CSV or bare payloads."""

import csv
import io
import logging
import re
import shutil
import sys
from collections import Counter
from collections.abc import Callable

import msgspec

from beamlock.messaging.messages import Message, Packet, Status, Telemetry, to_lines
from beamlock.messaging.sink import Sink
from beamlock_drivers.source import InputError
from beamlock_drivers.throttle import ThrottledLog
from beamlock_tools.output.stdout import write, write_text
from beamlock_tools.terminal import escape

_HEADING = (
    f"{'frame':>6} {'sample':>11} {'user':>5} {'cfo':>7} {'angle°':>6} {'SNR dB':>6} "
    f"{'EVM %':>5} {'seq':>5} {'bytes':>5}  payload"
)
_LOSSES = (
    "samples_lost",
    "samples_skipped",
    "frames_dropped",
    "frames_cut",
    "retries_skipped",
    "bad_messages",
)
# JSON leaves these raw, and some of them steer a terminal or turn its text around.
_BEYOND_ASCII = re.compile("[^\x00-\x7e]")


def choose_view(*, json: bool, csv: bool, user: int | None) -> Sink:
    if json and csv:
        raise InputError("--json and --csv exclude each other; choose one")
    if json or csv:
        return JsonView() if json else CsvView()
    return TableView() if user is None else PayloadView()


class JsonView(Sink):
    def send(self, messages: list[Message]) -> None:
        lines = to_lines(messages)
        if not lines.isascii() or b"\x7f" in lines:
            lines = _BEYOND_ASCII.sub(_json_escape, lines.decode()).encode()
        write(lines)


def _json_escape(match: re.Match[str]) -> str:
    return "\\u" + match[0].encode("utf-16-be").hex(" ", 2).replace(" ", "\\u")


class CsvView(Sink):
    """Telemetry. Unknown values are empty."""

    def __init__(self) -> None:
        self._started = False

    def send(self, messages: list[Message]) -> None:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not self._started:
            self._started = True
            writer.writerow(Telemetry.__struct_fields__)
        writer.writerows(msgspec.structs.astuple(m) for m in messages if isinstance(m, Telemetry))
        write_text(text.getvalue())


class TableView(Sink):
    """A row for each user in each frame, and a summary at the end."""

    def __init__(self) -> None:
        columns = shutil.get_terminal_size((100, 0)).columns
        self._preview_width = max(10, columns - _HEADING.index("payload"))
        self._held: Telemetry | None = None
        self._heard: Counter[int] = Counter()
        self._delivered: Counter[int] = Counter()
        self._started = False

    def send(self, messages: list[Message]) -> None:
        lines: list[str] = []
        for message in messages:
            if isinstance(message, Telemetry):
                self._heard[message.user] += 1
                self._held = message  # Its packet comes next.
                if not message.crc_ok:
                    lines.append(f"{_measures(message)} {'-':>5} {'-':>5}  (CRC failed)")
            elif isinstance(message, Packet):
                self._delivered[message.user] += 1
                lines.append(self._packet_row(message))
        if lines and not self._started:
            self._started = True
            lines.insert(0, _HEADING)
        if isinstance(last := messages[-1], Status) and last.state == "ended":
            lines += self._summary(last)
        if lines:
            write_text("\n".join(lines) + "\n")

    def _packet_row(self, packet: Packet) -> str:
        held = self._held
        if held and (held.frame, held.user) == (packet.frame, packet.user):
            measures = _measures(held)
        else:
            measures = f"{packet.frame:>6} {packet.sample:>11} {packet.user:>5} {'':>27}"
        preview = _preview(packet.payload, self._preview_width)
        return f"{measures} {_cell(packet.sequence, 5, 0)} {len(packet.payload):>5}  {preview}"

    def _summary(self, status: Status) -> list[str]:
        lines = [""] * self._started
        lines.append(f"{status.frames:,} frames in {status.samples:,} samples")
        for user in sorted({*status.users, *self._heard, *self._delivered}):
            heard, delivered = self._heard[user], self._delivered[user]
            lines.append(f"user {user}: heard in {heard:,} frames, {delivered:,} packets delivered")
        if not status.frames:
            lines.append("nobody was heard: `beamlock doctor` looks for the cause")
        counts = {name: getattr(status, name) for name in _LOSSES}
        lines += [f"{name.replace('_', ' ')}: {n:,}" for name, n in counts.items() if n]
        lines += [f"frames ignored, {kind}: {n:,}" for kind, n in status.frames_ignored.items()]
        lines += [
            f"remedy {escape(name)}: tried {n['tried']:,} times, won {n['won']:,} packets"
            for name, n in sorted(status.remedies.items())
        ]
        return lines


def _cell(value: float | None, width: int, digits: int) -> str:
    return f"{'-':>{width}}" if value is None else f"{value:{width}.{digits}f}"


def _measures(heard: Telemetry) -> str:
    evm_percent = None if heard.evm is None else 100 * heard.evm
    return (
        f"{heard.frame:>6} {heard.sample:>11} {heard.user:>5} {_cell(heard.cfo, 7, 4)} "
        f"{_cell(heard.doa_deg, 6, 1)} {_cell(heard.snr_db, 6, 1)} {_cell(evm_percent, 5, 1)}"
    )


def _preview(payload: bytes, width: int) -> str:
    text = escape(payload[:width])
    return text[: width - 3] + "..." if max(len(text), len(payload)) > width else text


class PayloadView(Sink):
    """One user's payloads, byte for byte; escaped, one a line, if a terminal would get them."""

    def __init__(self) -> None:
        self._escaped = sys.stdout.isatty()
        self._next_sequence: int | None = None
        self._damaged_since_packet = 0
        self._absent = 0
        self._log = ThrottledLog(logging.getLogger(__name__))

    @property
    def holes(self) -> int:
        """How many packets are known to be absent from the output."""
        return self._absent + self._damaged_since_packet

    def check_whole(self) -> None:
        if holes := self.holes:
            raise RuntimeError(f"the output lacks {holes} packets; send again, or at a higher SNR")

    def send(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, Telemetry):
                self._damaged_since_packet += not message.crc_ok
            elif isinstance(message, Packet):
                if message.sequence is not None:
                    self._check_sequence(message.sequence)
                payload = message.payload
                write(f"{escape(payload)}\n".encode() if self._escaped else payload)

    def _check_sequence(self, sequence: int) -> None:
        expected, absent = self._next_sequence, self._damaged_since_packet
        # A step back is a sender that has started again.
        if expected is not None and (ahead := (sequence - expected) % 65536) < 32768:
            absent = ahead
        if absent:
            self._log.warning(f"{absent} packets are missing before sequence number {sequence}")
        self._absent += absent
        self._next_sequence, self._damaged_since_packet = sequence + 1, 0


class ProgressView(Sink):
    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance = advance
        self._samples = 0

    def send(self, messages: list[Message]) -> None:
        if isinstance(last := messages[-1], Status):
            self._advance(last.samples - self._samples)
            self._samples = last.samples
