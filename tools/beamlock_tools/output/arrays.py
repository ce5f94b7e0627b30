"""A recording's results as one `.npz` file, in constant memory."""

import tempfile
import zipfile
from array import array
from collections import defaultdict
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np

from beamlock.messaging.messages import Channel, Message, Packet, Symbols, Telemetry
from beamlock.messaging.sink import Sink

VERSION = 1

_WHOLE = {"user": np.int64, "frame": np.int64, "sample": np.int64, "crc_ok": np.bool_}
_WHOLE_OR_UNKNOWN = ("group", "time_ns", "sequence")
_UNKNOWN = -1
_FIELDS = [name for name in Telemetry.__struct_fields__ if name not in ("v", "seq")]


class _Spool:
    """Rows of any length, kept on disk until the longest is known."""

    def __init__(self, folder: Path, dtype: str, padding: complex) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - `close` closes it
        self._padding = np.array(padding, dtype)
        self.row_bytes = array("q")

    def add_row(self) -> None:
        self.row_bytes.append(0)

    def fill_row(self, data: bytes) -> None:
        self.row_bytes[-1] = self._file.write(data)

    def save(self, out: IO[bytes], *last_axes: int) -> None:
        width, item = max(self.row_bytes, default=0), self._padding
        shape = (len(self.row_bytes), width // item.itemsize // int(np.prod(last_axes)), *last_axes)
        header = {"descr": item.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(out, header)
        self._file.seek(0)
        for size in self.row_bytes:
            out.write(self._file.read(size) + item.tobytes() * ((width - size) // item.itemsize))

    def close(self) -> None:
        self._file.close()


class ArrayFile(Sink):
    """One row for each telemetry message. `save` writes the file, whole or not at all."""

    def __init__(self, path: Path, antennas: int) -> None:
        self._path, self._antennas = path, antennas
        self._columns: dict[str, array[Any]] = defaultdict(lambda: array("d"))
        self._columns |= {name: array("q") for name in (*_WHOLE, *_WHOLE_OR_UNKNOWN)}
        self._symbols = _Spool(path.parent, "<c8", np.nan)
        self._channels = _Spool(path.parent, "<c8", np.nan)
        self._payloads = _Spool(path.parent, "u1", 0)
        self._telemetry: Telemetry | None = None

    def send(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, Telemetry):
                self._add_row(message)
            elif isinstance(message, Symbols):
                self._symbols.fill_row(message.payload)
            elif isinstance(message, Channel):
                self._channels.fill_row(message.payload)
                self._set("noise_power", message.noise_power)
            elif isinstance(message, Packet) and self._telemetry:
                if self._payloads.row_bytes[-1]:  # An 802.11 aggregate holds several packets.
                    self._add_row(self._telemetry)
                self._payloads.fill_row(message.payload)
                self._set("sequence", message.sequence)

    def _add_row(self, telemetry: Telemetry) -> None:
        self._telemetry, fields = telemetry, msgspec.structs.asdict(telemetry)
        for name in (*_FIELDS, "sequence", "noise_power"):
            self._columns[name].append(0)
            self._set(name, fields.get(name))
        for spool in self._symbols, self._channels, self._payloads:
            spool.add_row()

    def _set(self, name: str, value: float | None) -> None:
        unknown = _UNKNOWN if name in _WHOLE_OR_UNKNOWN else np.nan
        self._columns[name][-1] = unknown if value is None else value

    def save(self) -> None:
        columns = {
            name: np.array(self._columns[name], _WHOLE.get(name))
            for name in (*_FIELDS, "sequence", "noise_power")
        }
        columns |= {
            "version": np.array(VERSION),
            "payload_bytes": np.array(self._payloads.row_bytes),
        }
        draft = self._path.with_name(f".{self._path.name}.part")
        try:
            with zipfile.ZipFile(draft, "w") as archive:

                def member(name: str) -> IO[bytes]:
                    return archive.open(f"{name}.npy", "w", force_zip64=True)

                for name, column in columns.items():
                    with member(name) as out:
                        np.save(out, column)
                for name, spool, axes in (
                    ("symbols", self._symbols, ()),
                    ("channels", self._channels, (self._antennas,)),
                    ("payloads", self._payloads, ()),
                ):
                    with member(name) as out:
                        spool.save(out, *axes)
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)

    def close(self) -> None:
        for spool in self._symbols, self._channels, self._payloads:
            spool.close()
