"""A new engine from the edited configuration file, made while the old one keeps working."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import NoReturn

from msgspec.structs import asdict

from beamlock.config import Config, ConfigError
from beamlock.forking import Child
from beamlock.messaging.messages import Status
from beamlock.service.engine import Engine

log = logging.getLogger(__name__)

# Python's 5 ms, at each call of a radio's reader, would let the radio's buffers overflow.
_SWITCH_INTERVAL_S = 1e-4


class Reloader:
    """Prepares a reload. `was_asked` says whether a request has come since its last call."""

    def __init__(
        self, read_config: Callable[[], Config], was_asked: Callable[[], bool], totals: Status
    ) -> None:
        self._read_config, self._was_asked, self._totals = read_config, was_asked, totals
        self._compiler: tuple[Child, Config] | None = None
        self._loading: Future[Engine] | None = None

    def poll(self, running: Config) -> Engine | None:
        """Take the next step, without waiting. It must be called from the main thread."""
        try:
            return self._step(running)
        except Exception as error:
            self.refuse(error)
            return None

    def refuse(self, error: Exception) -> None:
        self._totals.reloads_refused += 1
        log.error("not reloaded, so nothing has changed: %s", error)

    def accept(self, config: Config) -> None:
        totals, array = self._totals, config.array
        totals.reloads += 1
        totals.users = tuple(user.id for user in config.users)
        if array.reference_user is None:
            totals.calibrated, totals.calibration_age_s = bool(array.calibration), None
        log.info("reloaded: users %s", ", ".join(map(str, totals.users)))

    def close(self) -> None:
        if self._compiler:
            self._compiler[0].end()
            self._compiler = None

    def _step(self, running: Config) -> Engine | None:
        if self._loading:
            if self._loading.done():
                loaded, self._loading = self._loading, None
                return loaded.result()
        elif self._compiler:
            child, config = self._compiler
            if child.line.poll():
                self.close()
                self._loading = Future()
                threading.Thread(target=_load, args=(config, self._loading), daemon=True).start()
        elif self._was_asked():
            config = self._read_config()
            if fixed := list(_fixed_changes(running, config)):
                raise ConfigError(f"a change of {', '.join(fixed)} needs a restart")
            # A compiler that is forked while other threads work could inherit their locks.
            self._compiler = Child(partial(_fill_cache, config)), config
        return None


def _fill_cache(config: Config) -> NoReturn:
    with suppress(Exception):  # it comes again in `_load`, which reports it
        Engine(config)
    os._exit(0)


def _load(config: Config, result: Future[Engine]) -> None:
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    try:
        result.set_result(Engine(config))
    except Exception as error:
        result.set_exception(error)
    finally:
        sys.setswitchinterval(usual_s)


def _fixed_changes(old: Config, new: Config) -> Iterator[str]:
    """The keys that differ, other than those of the users and of the array's shape."""
    for name, before in asdict(old).items():
        after = getattr(new, name)
        if name == "users" or before == after:
            continue
        if type(before) is not type(after):
            yield name
            continue
        for key, value in asdict(before).items():
            if value != getattr(after, key) and (name != "array" or key == "antennas"):
                yield f"{name}.{key}"
