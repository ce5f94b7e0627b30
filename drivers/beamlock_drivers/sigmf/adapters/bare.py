"""Samples with no header."""

from pathlib import Path

from beamlock_drivers.formats import sample_format
from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.mapped import MappedFile
from beamlock_drivers.sigmf.metadata import Global, Metadata
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.storage import allow_open_files
from beamlock_drivers.source import InputError


def open_bare(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    if settings.format is None:
        raise InputError(
            f"{path} has no known header and no .sigmf-meta file beside it: if it holds bare "
            "samples, name their format, as in --format cf32_le (source.format)"
        )
    if not settings.planar or not channels or channels == 1:
        return [Recording(MappedFile(str(path), path), Metadata(Global(settings.format, channels)))]
    size, sample_bytes = path.stat().st_size, sample_format(settings.format).sample_bytes
    if size % (channels * sample_bytes):
        raise InputError(
            f"{path} cannot be cut into {channels} equal channels of {settings.format}: "
            "check the format and array.antennas, and that the file is whole"
        )
    allow_open_files(channels)
    size //= channels
    return [
        Recording(MappedFile(str(path), path, row * size, size), Metadata(Global(settings.format)))
        for row in range(channels)
    ]
