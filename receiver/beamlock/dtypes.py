"""The array types in signatures."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]
Bits = NDArray[np.uint8]


def read_only(samples: Samples) -> Samples:
    """The one form in which kernels take samples: each further form would be compiled anew."""
    view = np.ascontiguousarray(samples, np.complex64).view()
    view.flags.writeable = False
    return view
