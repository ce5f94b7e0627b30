"""WAV and RF64, with I then Q for each antenna."""

import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.adapters.contents import plain, read_bytes
from beamlock_drivers.sigmf.metadata import MAX_CHANNELS, Global, Metadata
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.storage import StoredFile
from beamlock_drivers.source import InputError

_CHUNK = struct.Struct("<4sI")
_FORMAT = struct.Struct("<HHI6xH")  # encoding, tracks, rate, bits
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_DATATYPES = {
    (_PCM, 8): "cu8",
    (_PCM, 16): "ci16_le",
    (_PCM, 24): "ci32_le",
    (_PCM, 32): "ci32_le",
    (_FLOAT, 32): "cf32_le",
    (_FLOAT, 64): "cf64_le",
}
_RIFF_BYTES = 12
_MAX_CHUNKS = 1000  # before the samples; recorders write three or four
_FIELD_BYTES = 40  # the longest format chunk
_SIZE_LIMIT = 1 << 32


def open_wav(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    file = plain(str(path), path)
    chunks, position = {}, _RIFF_BYTES
    for _ in range(_MAX_CHUNKS):
        head = read_bytes(file, position, _CHUNK.size + _FIELD_BYTES)
        if len(head) < _CHUNK.size:
            break
        name, size = _CHUNK.unpack_from(head)
        chunks[name] = head[_CHUNK.size :]
        position += _CHUNK.size
        if name == b"data":
            break
        position += size + size % 2
    if b"data" not in chunks or b"fmt " not in chunks:
        raise InputError(f"{path} is a WAV file without a format or without samples: copy it again")
    encoding, tracks, rate_hz, bits = _FORMAT.unpack_from(chunks[b"fmt "])
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack_from("<24xH", chunks[b"fmt "])
    if (encoding, bits) not in _DATATYPES:
        raise InputError(f"{path} is a compressed or unusual WAV file: save it as PCM or float")
    if tracks % 2 or not 0 < tracks <= 2 * MAX_CHANNELS:
        raise InputError(
            f"{path} is a WAV file of {tracks} tracks: each antenna needs two, I and Q"
        )
    available = path.stat().st_size - position
    if b"ds64" in chunks:
        (size,) = struct.unpack_from("<8xQ", chunks[b"ds64"])
    elif available >= _SIZE_LIMIT:
        size = 0  # the field has wrapped
    # A recorder that is killed, or writes to a pipe, leaves the size at 0 or at its highest.
    size = available if size in (0, _SIZE_LIMIT - 1) else size
    data = file(position, size)
    description = Global(_DATATYPES[encoding, bits], tracks // 2, rate_hz or None)
    metadata = Metadata(description, last_mark=size // (tracks * bits // 8))
    return [Recording(_WidenedFile(data) if bits == 24 else data, metadata)]


class _WidenedFile:
    """Values of 24 bits, as the top of 32."""

    def __init__(self, file: StoredFile) -> None:
        self.name, self.size = file.name, file.size // 3 * 4
        self._file = file

    def lend(self, offset: int, length: int) -> NDArray[np.uint8]:
        wide = np.zeros((length // 4, 4), np.uint8)
        wide[:, 1:] = self._file.lend(offset // 4 * 3, length // 4 * 3).reshape(-1, 3)
        return wide.reshape(-1)

    def close(self) -> None:
        self._file.close()
