"""The joint receiver's first attempt in plain NumPy: what the tuned kernels are worth."""

from beamlock_tools.bench.twin.comparison import compare
from beamlock_tools.bench.twin.receiver import NumpyReceiver

__all__ = ["NumpyReceiver", "compare"]
