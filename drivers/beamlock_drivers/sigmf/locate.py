"""From the path that a user gives to the SigMF recordings behind it."""

import contextlib
import posixpath
import re
from pathlib import Path

from beamlock_drivers.sigmf.metadata import (
    check_captures,
    check_sha512,
    read_collection,
    read_metadata,
)
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.storage import Archive, Folder, Storage, allow_open_files
from beamlock_drivers.source import InputError
from beamlock_drivers.text import UNREADABLE

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".tar", ".tar.gz", ".tgz", ".zip")
ENDINGS = (_META, _COLLECTION, *_ARCHIVES)


def find_sigmf(path: Path) -> Path | None:
    """The metadata, collection or archive that `path` stands for, if any."""
    if path.is_file() and path.name.endswith(ENDINGS):
        return path
    stem = re.sub(r"\.(sigmf(-meta|-data|-)?)?$", "", str(path))
    for ending in [_META] if path.suffix in (_META, _DATA) else ENDINGS:
        if Path(stem + ending).is_file():
            return Path(stem + ending)
    if path.is_dir():
        names = sorted(entry.name for entry in path.glob("[!.]*"))
        has_sigmf = any(name.endswith((_META, _COLLECTION)) for name in names)
        return path / _only_entry(path, names) if has_sigmf else None
    beside = path.with_suffix(_META)
    if beside.is_file():
        dataset = read_metadata(Folder(path.parent).open(beside.name)).description.dataset
        if dataset == path.name:
            return beside
    return None


def open_sigmf(path: Path, *, verify: bool) -> list[Recording]:
    """One recording, or those of a collection. What is neither by its name is an archive."""
    storage: Storage = Folder(path.parent)
    name = path.name
    if not name.endswith((_META, _COLLECTION)):
        storage = archive = Archive(path)
        name = _only_entry(path, archive.names)
    if name.endswith(_COLLECTION):
        return _open_collection(storage, name, verify)
    return [_open_recording(storage, name)]


def collection_of(path: Path) -> Path | None:
    """The one collection that lists the recording `path`, beside it or in the folder above."""
    if not path.name.endswith(_META):
        return None
    path = path.absolute()
    found = []
    for candidate in (
        *path.parent.glob(f"*{_COLLECTION}"),
        *path.parent.parent.glob(f"*{_COLLECTION}"),
    ):
        folder = Folder(candidate.parent)
        with contextlib.suppress(InputError):  # another's damaged collection is not our concern
            streams = read_collection(folder.open(candidate.name)).members
            names = (_member_name(folder, candidate.name, stream.name) for stream in streams)
            if path in (candidate.parent / name for name in names):
                found.append(candidate)
    if len(found) > 1:
        stated = read_metadata(Folder(path.parent).open(path.name)).description.collection
        found = [candidate for candidate in found if stated in (candidate.stem, candidate.name)]
    return found[0] if len(found) == 1 else None


def _only_entry(container: Path, names: list[str]) -> str:
    entries = [name for name in names if name.endswith(_COLLECTION)]
    entries = entries or [name for name in names if name.endswith(_META)]
    if len(entries) != 1:
        raise InputError(
            f"{container} holds {len(entries)} SigMF recordings or collections, not one: "
            f"name a single {_META} file, or join them in a {_COLLECTION}"
        )
    return entries[0]


def _open_collection(storage: Storage, name: str, verify: bool) -> list[Recording]:
    collection = read_collection(storage.open(name))
    allow_open_files(len(collection.members))
    recordings = []
    captures = 0
    with contextlib.ExitStack() as stack:
        for stream in collection.members:
            meta_name = _member_name(storage, name, stream.name)
            if verify and stream.hash:
                with contextlib.closing(storage.open(meta_name)) as file:
                    check_sha512(file, stream.hash)
            recording = _open_recording(storage, meta_name)
            stack.callback(recording.close)
            recordings.append(recording)
            recording.metadata.collection_geometry = collection.element_geometry
            captures += len(recording.metadata.captures)
            check_captures(name, captures)
        stack.pop_all()
    return recordings


def _member_name(storage: Storage, collection: str, stream: str) -> str:
    stem = stream.removesuffix(_META).removesuffix(_DATA)
    meta_name = _named_by(storage, collection, stem + _META)
    _named_by(storage, collection, stem + _DATA)
    if storage.has(meta_name):
        return meta_name
    # An archive gives each recording a folder of its own.
    nested = _named_by(storage, collection, f"{stem}/{stem}{_META}")
    return nested if storage.has(nested) else meta_name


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
