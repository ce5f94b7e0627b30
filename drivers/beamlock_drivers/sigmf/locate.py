"""From the path that a user gives to the recordings behind it."""

import contextlib
import posixpath
import re
import resource
from pathlib import Path

from beamlock_drivers.sigmf.metadata import Global, Metadata, read_collection, read_metadata
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.storage import Archive, Folder, Storage, reading
from beamlock_drivers.source import InputError
from beamlock_drivers.text import UNREADABLE

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".tar", ".tar.gz", ".tgz", ".zip")


def open_recordings(path: Path, *, datatype: str | None, channels: int | None) -> list[Recording]:
    """One recording, or those of a collection. With `datatype`, `path` holds bare samples."""
    if datatype is not None:
        if path.name.endswith((_META, _COLLECTION, *_ARCHIVES)):
            raise InputError(f"{path} states its own format: leave the format out")
        return [
            Recording(Folder(path.parent).open(path.name), Metadata(Global(datatype, channels)))
        ]
    with reading(path):
        path = _complete(path)
    storage: Storage = Folder(path.parent)
    name = path.name
    if name.endswith(_ARCHIVES):
        storage = archive = Archive(path)
        name = _only_entry(path, archive.names)
    if name.endswith(_COLLECTION):
        return _open_collection(storage, name)
    return [_open_recording(storage, name)]


def _complete(path: Path) -> Path:
    """The metadata, collection or archive that `path` stands for."""
    if path.is_file() and path.name.endswith((_META, _COLLECTION, *_ARCHIVES)):
        return path
    stem = re.sub(r"\.(sigmf(-meta|-data|-)?)?$", "", str(path))
    endings = [_META] if path.suffix in (_META, _DATA) else [_META, _COLLECTION, *_ARCHIVES]
    for ending in endings:
        if Path(stem + ending).is_file():
            return Path(stem + ending)
    if path.is_dir():
        return path / _only_entry(path, sorted(entry.name for entry in path.iterdir()))
    if not path.exists():
        raise InputError(f"there is no recording at {path}: check the path")
    beside = path.with_suffix(_META)
    if beside.is_file():
        dataset = read_metadata(Folder(path.parent).open(beside.name)).description.dataset
        if dataset == path.name:
            return beside
    raise InputError(
        f"{path} has no {_META} file beside it: if it holds bare samples, name their format, "
        "as in --format cf32_le"
    )


def _only_entry(container: Path, names: list[str]) -> str:
    entries = [name for name in names if name.endswith(_COLLECTION)]
    entries = entries or [name for name in names if name.endswith(_META)]
    if len(entries) != 1:
        raise InputError(
            f"{container} holds {len(entries)} recordings or collections, not one: "
            f"name a single {_META} file, or join them in a {_COLLECTION}"
        )
    return entries[0]


def _open_collection(storage: Storage, name: str) -> list[Recording]:
    streams = read_collection(storage.open(name))
    _allow_open_files(len(streams))
    recordings = []
    with contextlib.ExitStack() as stack:
        for stream in streams:
            stem = stream.removesuffix(_META).removesuffix(_DATA)
            meta_name = _named_by(storage, name, stem + _META)
            _named_by(storage, name, stem + _DATA)
            # An archive gives each recording a folder of its own.
            if not storage.has(meta_name):
                nested = _named_by(storage, name, f"{stem}/{stem}{_META}")
                meta_name = nested if storage.has(nested) else meta_name
            recordings.append(_open_recording(storage, meta_name))
            stack.callback(recordings[-1].close)
        stack.pop_all()
    return recordings


def _open_recording(storage: Storage, meta_name: str) -> Recording:
    metadata = read_metadata(storage.open(meta_name))
    data_name = meta_name.removesuffix(_META) + _DATA
    if metadata.description.dataset:
        data_name = _named_by(storage, meta_name, metadata.description.dataset)
    if metadata.description.metadata_only and not storage.has(data_name):
        raise InputError(f"{meta_name} is marked core:metadata_only: it comes without samples")
    data = storage.open(data_name)
    try:
        return Recording(data, metadata)
    except InputError:
        data.close()
        raise


def _named_by(storage: Storage, owner: str, name: str) -> str:
    """The file that the metadata `owner` names, which has to lie in its folder."""
    if UNREADABLE in name:
        raise InputError(f"{owner} names {name!r:.80} in a legacy code page: save it as UTF-8")
    parts = name.replace("\\", "/").split("/")
    joined = posixpath.normpath(posixpath.join(posixpath.dirname(owner), *parts))
    if not name.isprintable():
        raise InputError(f"{owner} names {name!r:.80}, which is no file name")
    if not parts[0] or ".." in parts or storage.leaves(joined):
        raise InputError(
            f"{owner} names {name!r:.80}, which is outside its folder: "
            "move the file beside it and give only its name"
        )
    return joined


def _allow_open_files(count: int) -> None:
    """A collection may hold more recordings than the usual soft limit of open files allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count + 512:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count + 512, hard))
