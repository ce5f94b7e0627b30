"""A Dask scheduler, as something to map a function over."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, Self, TypeVar

from beamlock_drivers.source import InputError

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_CONNECT_TIMEOUT_S = 10
_TASKS_PER_THREAD = 3


class Cluster:
    """Its workers need the same version of beamlock. Dask redoes the work of one that dies."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
            from distributed.comm.addressing import resolve_address
        except ImportError:
            raise InputError(
                '--cluster needs Dask: run `pip install ".[cluster]"` in the source folder'
            ) from None
        try:
            resolve_address(address)  # A client that meets a malformed one fails to close.
            self._client: Any = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except ValueError as error:
            raise InputError(f"--cluster {address}: {error}; write tcp://HOST:8786") from None
        except OSError:
            raise OSError(
                f"no Dask scheduler answers at {address}; start one with `dask scheduler`"
            ) from None
        if not self._client.nthreads():
            log.warning("the cluster has no workers yet; start some with `dask worker %s`", address)

    @property
    def threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def executor(self) -> Executor:
        executor: Executor = self._client.get_executor(pure=False)
        return executor

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        """The answers in order. Only a few are under way at once, so memory stays flat."""
        under_way: deque[Any] = deque()
        for item in items:
            under_way.append(self._client.submit(function, item, pure=False))
            if len(under_way) > _TASKS_PER_THREAD * self.threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()
