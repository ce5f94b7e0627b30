"""The signal processing, with its kernels loaded. Workers inherit it by fork."""

import gc
import logging
import sys
import threading
from importlib import import_module

from threadpoolctl import threadpool_limits

from beamlock.config import Config
from beamlock.receiver import StretchReceiver
from beamlock.service.ring import Store
from beamlock.service.scope import ScopeMaker
from beamlock.service.workers import window
from beamlock.service.workers.runner import Announce, JobRunner

log = logging.getLogger(__name__)

_PATIENCE_S = 3.0


def _spare_numba_its_blas() -> None:
    """Numba loads SciPy only to see if it has BLAS, which no kernel uses: a tenth of our start."""
    blas = "scipy.linalg.cython_blas"
    if blas not in sys.modules:
        sys.modules[blas] = None  # type: ignore[assignment]
        # Another Numba may lack that module, or need BLAS there. It then loads in its own way.
        try:
            import_module("numba.np.arraymath")
        except Exception:
            log.debug("Numba has changed, so the start takes a little longer", exc_info=True)
        finally:
            del sys.modules[blas]


class Engine:
    def __init__(self, config: Config) -> None:
        self.config = config
        excuse = threading.Timer(
            _PATIENCE_S,
            log.info,
            ["loading kernels; a first start compiles them, which takes a while"],
        )
        excuse.start()
        threadpool_limits(1)  # or the tables built below would round differently on each machine
        try:
            _spare_numba_its_blas()
            self.stretches = StretchReceiver(config)
            self._scope_maker = ScopeMaker(config)
            self.stretches.warm_up()
            window.warm_up()
        finally:
            excuse.cancel()
        threadpool_limits(1)  # for the libraries that have been loaded since
        # A full collection over Numba's objects would hold up a live stream for many frames.
        gc.freeze()

    def runner(self, store: Store, announce: Announce = lambda _: None) -> JobRunner:
        return JobRunner(self.config, self.stretches, self._scope_maker, store, announce)
