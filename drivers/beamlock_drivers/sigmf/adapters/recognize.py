"""What a file is, from its first bytes."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.adapters import gnuradio, hdf5, matlab, numpy_files, wav
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.source import InputError

_HEAD_BYTES = 4096 + len(hdf5.SIGNATURE)  # reaches HDF5's signature behind any usual user block
_TAR_MAGIC_AT = 257
_UNREAD = {
    rb"# Created by Octave|Octave-1-[LB]": "in Octave's own format: save it with -v7",
    rb"\x80[\x04\x05]\x95|\x80[\x02\x03]cnumpy": "a Python pickle: save it with numpy.save",
    rb"TDSm": "a TDMS file: export its samples as .npy or HDF5",
    rb"BLUE(EEEI|IEEE)": "a MIDAS BLUE file: convert it to SigMF",
    rb"fLaC|OggS\0": "compressed audio: convert it to WAV",
    rb"riff\x2e\x91|RIFX....WAVE": "a Wave64 or big-endian WAV file: convert it to plain WAV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "compressed: unpack it",
    rb"\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\n\r\r\n": "a packet capture: extract its samples",
    rb'(\xef\xbb\xbf)?\s*\{\s*".*"core:': "SigMF metadata: end its name in .sigmf-meta",
    # Samples near a converter's midpoint may be printable too, but hold no line ends.
    rb"(\xef\xbb\xbf)?([\t -~]*\r?\n){3}[\t\r\n -~]*\Z": "text: save its samples as .npy",
}

_Opener = Callable[[Path, SigmfSettings, int | None], list[Recording]]


@dataclass(frozen=True, slots=True)
class Kind:
    name: str
    open: _Opener | None
    """None for an archive, which may hold SigMF."""


def recognize(path: Path) -> Kind | None:
    """None if it has no header that we know."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(numpy_files.MAGIC):
        return Kind("a NumPy array", numpy_files.open_npy)
    if head.startswith(b"PK\3\4"):
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith(".npy") for name in archive.namelist()):
                return Kind("NumPy arrays", numpy_files.open_npz)
        return Kind("a zip archive", None)
    if any(head.startswith(hdf5.SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096)):
        return Kind("MATLAB 7.3" if head.startswith(b"MATLAB") else "HDF5", hdf5.open_hdf5)
    if matlab.is_level_5(head):
        return Kind("a MATLAB file", matlab.open_level_5)
    if matlab.is_level_4(head):
        return Kind("a MATLAB 4 file", matlab.open_level_4)
    if re.match(rb"(RIFF|RF64|BW64)....WAVE", head, re.DOTALL):
        return Kind("a WAV file", wav.open_wav)
    if gnuradio.is_header(head) or gnuradio.has_detached_header(path):
        return Kind("a GNU Radio file with headers", gnuradio.open_gnuradio)
    if re.match(rb"\x1f\x8b\x08|\xfd7zXZ\0|BZh[1-9]1AY&SY", head) or head.startswith(
        b"ustar", _TAR_MAGIC_AT
    ):
        return Kind("a tar archive or a compressed file", None)
    for magic, what in _UNREAD.items():
        if re.match(magic, head, re.DOTALL):
            return Kind(what.partition(":")[0], _refusal(what))
    return None


def _refusal(what: str) -> _Opener:
    def refuse(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
        raise InputError(f"{path} is {what}")

    return refuse
