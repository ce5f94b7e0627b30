"""802.11 packets as a capture that Wireshark reads: pcap, with radiotap headers."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from beamlock.messaging.messages import Message, Packet, Status, Telemetry
from beamlock.messaging.sink import Sink
from beamlock.standards import PACKAGES, named
from beamlock_drivers.source import InputError

_NANOSECOND_MAGIC, _SNAP_BYTES, _RADIOTAP_LINK = 0xA1B23C4D, 1 << 17, 127
# The radiotap fields' numbers, and their flags.
_TSFT, _FLAGS, _RATE, _RX_FLAGS, _MCS = 0, 1, 2, 14, 19
_HAS_CHECKSUM, _SHORT_GUARD = 0x10, 0x04
_MCS_KNOWN = 0x1F  # bandwidth, index, guard, format and code
_WIDEST_HZ, _FFT_SIZE = 20e6, 64
# With the long guard, every HT rate is a multiple of MCS 0's, which has 26 bits in 80 samples.
_LOWEST_HT_BITS_PER_SAMPLE = 26 / 80
_HT_MULTIPLES = (1, 2, 3, 4, 6, 8, 9, 10)


def pcap_standards() -> str:
    """The setting that `--pcap` needs, for an error's text."""
    names = (f'"{name}"' for name in PACKAGES if named(name).has_pcap_form)
    return f"waveform.standard = {' or '.join(names)}"


class PcapFile(Sink):
    """Writes each packet as it comes, with what the telemetry before it said."""

    def __init__(self, file: BinaryIO, sample_rate_hz: float | None = None) -> None:
        self._file, self._sample_rate_hz = file, sample_rate_hz
        self._telemetry: dict[int, Telemetry] = {}
        self._write(
            struct.pack("<IHHiIII", _NANOSECOND_MAGIC, 2, 4, 0, 0, _SNAP_BYTES, _RADIOTAP_LINK)
        )

    def send(self, messages: list[Message]) -> None:
        records = []
        for message in messages:
            if isinstance(message, Status):
                self._sample_rate_hz = message.sample_rate_hz or self._sample_rate_hz
            elif isinstance(message, Telemetry):
                self._note(message)
            elif isinstance(message, Packet):
                records.append(self._record(message))
        if records:
            self._write(b"".join(records))

    def _note(self, telemetry: Telemetry) -> None:
        if telemetry.rate_mbps is None:
            raise InputError(f"--pcap needs a daemon with {pcap_standards()}")
        self._telemetry[telemetry.user] = telemetry
        if not self._sample_rate_hz and telemetry.cfo and telemetry.cfo_hz:
            # A client may join between two statuses.
            self._sample_rate_hz = round(_FFT_SIZE * telemetry.cfo_hz / telemetry.cfo)

    def _record(self, packet: Packet) -> bytes:
        rate_hz = self._sample_rate_hz or _WIDEST_HZ
        time_ns = stream_ns = max(round(packet.sample * 1e9 / rate_hz), 0)
        fields = {_TSFT: struct.pack("<Q", stream_ns // 1000), _FLAGS: bytes([_HAS_CHECKSUM])}
        telemetry = self._telemetry.get(packet.user)
        if telemetry and telemetry.frame == packet.frame:
            fields |= _rate_field(telemetry, rate_hz)
            time_ns = max(telemetry.time_ns or stream_ns, 0)
        body = b"".join(fields[number] for number in sorted(fields))
        present = sum(1 << number for number in fields)
        data = struct.pack("<BxHI", 0, 8 + len(body), present) + body + packet.payload
        seconds, rest_ns = divmod(time_ns, 10**9)
        return struct.pack("<IIII", seconds % 2**32, rest_ns, len(data), len(data)) + data

    def _write(self, data: bytes) -> None:
        try:
            while data:  # Unbuffered, since Wireshark may be reading a pipe.
                data = data[self._file.write(data) :]
        except OSError as error:
            raise OSError(f"cannot write {self._file.name}: {error.strerror}") from None


def _rate_field(telemetry: Telemetry, sample_rate_hz: float) -> dict[int, bytes]:
    fields, rate_mbps = {}, telemetry.rate_mbps or 0.0
    if telemetry.mcs is not None:
        multiple = rate_mbps * 1e6 / (_LOWEST_HT_BITS_PER_SAMPLE * sample_rate_hz)
        is_short = multiple > 1.01 * _HT_MULTIPLES[telemetry.mcs % len(_HT_MULTIPLES)]
        # A pad and no flags. They bring the MCS to an even place, where Scapy looks for it.
        fields[_RX_FLAGS] = bytes(3)
        fields[_MCS] = bytes([_MCS_KNOWN, _SHORT_GUARD * is_short, telemetry.mcs % 256])
    elif (halves := 2 * rate_mbps) in range(1, 256):
        fields[_RATE] = bytes([int(halves)])
    return fields


@contextmanager
def pcap_files(path: Path | None, sample_rate_hz: float | None = None) -> Iterator[list[Sink]]:
    """One, or none without a `path`."""
    if path is None:
        yield []
        return
    try:
        file = path.open("wb", buffering=0)
    except OSError as error:
        raise InputError(f"--pcap: cannot write {path}: {error.strerror}") from None
    with file:
        yield [PcapFile(file, sample_rate_hz)]
