"""From `[source]` to recordings. A file is known by its first bytes, whatever it is called."""

import contextlib
import logging
import os
import re
from pathlib import Path

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf import locate
from beamlock_drivers.sigmf.adapters.bare import open_bare
from beamlock_drivers.sigmf.adapters.recognize import Kind, recognize
from beamlock_drivers.sigmf.metadata import MAX_CHANNELS, check_captures
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.spatial import in_channel_order
from beamlock_drivers.sigmf.storage import allow_open_files, reading
from beamlock_drivers.source import InputError

_log = logging.getLogger(__name__)

# What lies beside the channels in a folder.
_NOT_SAMPLES = re.compile(
    r"\..*|(readme|license|notes|thumbs\.db|desktop\.ini).*"
    r"|.*\.(toml|jsonl?|ya?ml|txt|md|log|csv|hdr|grc|py|m|sh|png|jpe?g|pdf)",
    re.IGNORECASE,
)


def label(settings: SigmfSettings) -> str:
    first, *others = settings.paths
    return f"{first} with {len(others)} more" if others else str(first)


def open_recordings(settings: SigmfSettings, channels: int | None) -> list[Recording]:
    """The recordings whose channels, side by side, are the array's."""
    paths = [Path(path) for path in settings.paths]
    with reading(label(settings)):
        if len(paths) > 1:
            recordings = _open_each(paths, settings)
        elif paths[0].is_dir() and not locate.find_sigmf(paths[0]):
            recordings = _open_folder(paths[0], settings, channels)
        else:
            recordings = _open_file(paths[0], settings, channels, alone=True)
    return in_channel_order(label(settings), recordings)


def _open_folder(folder: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    paths = [path for path in folder.iterdir() if not _NOT_SAMPLES.fullmatch(path.name)]
    paths = sorted((path for path in paths if path.is_file()), key=_natural)
    if not paths:
        raise InputError(f"the folder {folder} holds no recording: check the path")
    if len(paths) == 1 and recognize(paths[0]):
        return _open_file(paths[0], settings, channels, alone=True)
    return _open_each(paths, settings)


def _natural(path: Path) -> tuple[list[str | int], str]:
    """A key that puts ch9 before ch10."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)


def _open_each(paths: list[Path], settings: SigmfSettings) -> list[Recording]:
    # A pattern such as ch* also matches the second file of a SigMF or GNU Radio recording.
    seconds = {Path(f"{path}.hdr") for path in paths}
    seconds |= {path.with_suffix(".sigmf-data") for path in paths if path.suffix == ".sigmf-meta"}
    paths = sorted((path for path in paths if path not in seconds), key=_natural)
    if len(paths) > MAX_CHANNELS:
        raise InputError(f"{label(settings)} has {len(paths)} files, over {MAX_CHANNELS} channels")
    if len(set(paths)) < len(paths):
        raise InputError(f"{label(settings)} names one file twice")
    allow_open_files(2 * len(paths))
    recordings: list[Recording] = []
    with contextlib.ExitStack() as stack:
        for path in paths:
            for recording in _open_file(path, settings, None, alone=False):
                recordings.append(stack.enter_context(contextlib.closing(recording)))
            check_captures(label(settings), sum(len(one.metadata.captures) for one in recordings))
        stack.pop_all()
    shared = os.path.commonpath([path.absolute().parent for path in paths])
    names = (str(path.absolute().relative_to(shared)) for path in paths)
    _log.info("the channels, in order: %s", ", ".join(names))
    return recordings


def _open_file(
    path: Path, settings: SigmfSettings, channels: int | None, *, alone: bool
) -> list[Recording]:
    """Unless it is `alone`, the file is one of several, and a bare one holds one channel."""
    with reading(path):
        kind = recognize(path) if path.is_file() else None
        sigmf = _find_sigmf(path, kind, settings)
        if (sigmf or kind) and (settings.format or settings.planar):
            what = kind.name if kind and not sigmf else "SigMF"
            _log.warning("%s is not bare samples but %s: the format given is ignored", path, what)
        if sigmf:
            return _open_sigmf(sigmf, settings, channels, alone)
        if kind and kind.open:
            return kind.open(path, settings, channels)
        if not path.exists():
            raise InputError(f"there is no recording at {path}: check the path")
        return open_bare(path, settings, channels if alone else 1)


def _find_sigmf(path: Path, kind: Kind | None, settings: SigmfSettings) -> Path | None:
    if path.suffix in (".sigmf-meta", ".sigmf-collection") and path.is_file():
        return path
    if kind is None:
        is_bare = settings.format and path.is_file() and not path.name.endswith(locate.ENDINGS)
        return None if is_bare else locate.find_sigmf(path)
    # Metadata that describes a file of another format knows more than that file's header.
    described = locate.find_sigmf(path)
    if described == path.with_suffix(".sigmf-meta") and path.suffix:
        return described
    return None if kind.open else path


def _open_sigmf(
    path: Path, settings: SigmfSettings, channels: int | None, alone: bool
) -> list[Recording]:
    recordings = locate.open_sigmf(path, verify=settings.verify)
    if alone and recordings[0].channels != channels and (collection := locate.collection_of(path)):
        recordings[0].close()
        _log.info("%s is a member of %s: reading all of that", path.name, collection)
        return locate.open_sigmf(collection, verify=settings.verify)
    return recordings
