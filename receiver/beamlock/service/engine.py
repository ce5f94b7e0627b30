"""The signal processing, with its kernels loaded. Workers inherit it by fork."""

import gc

from threadpoolctl import threadpool_limits

from beamlock.config import Config
from beamlock.receiver import StretchReceiver
from beamlock.service.deadline import Deadline
from beamlock.service.ring import Store
from beamlock.service.scope import ScopeMaker
from beamlock.service.workers.gate import Announce
from beamlock.service.workers.runner import JobRunner


class Engine:
    """One configuration's receiver, warmed up, from which each worker gets its runner."""

    def __init__(self, config: Config) -> None:
        self.config = config
        threadpool_limits(1)  # or the tables built below would round differently on each machine
        self.stretches = StretchReceiver(config)
        self._scope_maker = ScopeMaker(config)
        self.stretches.warm_up()
        threadpool_limits(1)  # for the libraries that have been loaded since
        # A full collection over Numba's objects would hold up a live stream for many frames.
        gc.freeze()

    def runner(
        self, store: Store, announce: Announce = lambda _: None, deadline: Deadline | None = None
    ) -> JobRunner:
        return JobRunner(self.config, self.stretches, self._scope_maker, store, announce, deadline)
