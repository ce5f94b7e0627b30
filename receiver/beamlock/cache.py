"""The cache folder: compiled kernels and FFT plans, kept between runs.

An entry is one file, named by a key: a word, a dash, and 32 hexadecimal digits that hash all that
it depends on. It holds no path and no time, so the folder can be copied anywhere. What does not
match its checksum is a miss.
"""

import atexit
import fcntl
import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

log = logging.getLogger(__name__)

_ENTRIES = "v1"
_DAY_S = 86_400.0
_UNUSED_S = 30 * _DAY_S
# Room for the kernels of some twenty releases or processors.
_MOST_BYTES = 64_000_000
# Entries and their drafts, and the folders of Numba's that earlier releases left. The user may
# have named a folder that holds other things too.
_OURS = (f"{_ENTRIES}/*-{'[0-9a-f]' * 32}*", f"kernels-{'[0-9a-f]' * 8}")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Compiling everything takes less on a slow machine, so a longer holder has been suspended.
_MOST_WAIT_S, _POLL_S = 300.0, 0.05


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _preferred_folder() -> Path:
    if chosen := os.environ.get("BEAMLOCK_CACHE_DIR"):
        return Path(chosen)
    home = os.path.expanduser("~")  # noqa: PTH111 - Path.home() raises for a user without one
    return Path(os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache"), "beamlock")


@cache
def cache_folder() -> Path:
    """A writable folder: the user's cache, or else one that lasts as long as this process."""
    preferred = _preferred_folder()
    if _is_writable(preferred / _ENTRIES):
        return preferred
    log.warning(
        "cannot write to the cache folder %s, so every start will compile what it lacks; "
        "set BEAMLOCK_CACHE_DIR to a writable folder",
        preferred,
    )
    # Caches hold code, so a folder with a name that others could guess will not do.
    folder = Path(tempfile.mkdtemp(prefix="beamlock-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / _ENTRIES).mkdir()
    return folder


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def _folders() -> Iterator[Path]:
    """The user's folder comes first, since one that is read-only may be full."""
    yield _preferred_folder()
    yield cache_folder()


def read_entry(key: str) -> bytes | None:
    """None if it is absent, damaged, cut short or another key's."""
    for folder in _folders():
        path = folder / _ENTRIES / key
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:_CHECKSUM_BYTES] == _checksum(key, stored[_CHECKSUM_BYTES:]):
                with suppress(OSError):  # Its time says when it was last used, to within a day.
                    if time.time() - path.stat().st_mtime > _DAY_S:
                        path.touch()
                return stored[_CHECKSUM_BYTES:]
    return None


def write_entry(key: str, contents: bytes) -> None:
    """Replace the entry whole. A full disk costs only the next start's time."""
    path = cache_folder() / _ENTRIES / key
    draft = path.with_name(f"{key}.{os.urandom(6).hex()}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(key, contents) + contents)
        draft.replace(path)
    except OSError as error:
        _warn_once(f"cannot write to the cache folder {path.parent}: {error.strerror}")
        with suppress(OSError):
            draft.unlink()


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def prune() -> None:
    """Remove what has not been used for a month, and the oldest of what is too much."""
    folder, now, room = cache_folder(), time.time(), _MOST_BYTES
    found = []
    for pattern in _OURS:
        for path in folder.glob(pattern):
            with suppress(OSError):  # Another process may be pruning too.
                found.append((path.stat().st_mtime, path.stat().st_size, path))
    for used_at, size, path in sorted(found, reverse=True):
        room -= size
        if room < 0 or now - used_at > _UNUSED_S:
            with suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def turn_to_fill() -> Iterator[None]:
    """Wait while another process fills the cache. That only saves work: entries need no lock."""
    with ExitStack() as stack:
        with suppress(OSError):  # Some file systems have no locks.
            lock = stack.enter_context((cache_folder() / "lock").open("ab"))
            for attempt in range(round(_MOST_WAIT_S / _POLL_S)):
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                if not attempt:
                    log.info("waiting for another process, which is compiling kernels once for all")
                time.sleep(_POLL_S)
        yield
