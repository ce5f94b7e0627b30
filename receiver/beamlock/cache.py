"""Where compiled kernels and FFT plans are kept between runs."""

import atexit
import logging
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

log = logging.getLogger(__name__)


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
    if _is_writable(preferred):
        return preferred
    log.warning(
        "cannot write to the cache folder %s, so every start will be slow; "
        "set BEAMLOCK_CACHE_DIR to a writable folder",
        preferred,
    )
    # Caches hold code, so a folder with a name that others could guess will not do.
    folder = tempfile.mkdtemp(prefix="beamlock-cache-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
