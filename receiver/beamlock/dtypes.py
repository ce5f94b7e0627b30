"""The array types in signatures."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]
Bits = NDArray[np.uint8]
Flags = NDArray[np.bool_]

# The same with their number of axes, which a kernel's arguments must state.
Samples1 = Annotated[Samples, 1]
Samples2 = Annotated[Samples, 2]
Samples3 = Annotated[Samples, 3]
Floats1 = Annotated[Floats, 1]
Floats2 = Annotated[Floats, 2]
Floats3 = Annotated[Floats, 3]
Floats4 = Annotated[Floats, 4]
Floats5 = Annotated[Floats, 5]
Doubles1 = Annotated[Doubles, 1]
Doubles2 = Annotated[Doubles, 2]
Indices1 = Annotated[Indices, 1]
Indices2 = Annotated[Indices, 2]
Bits1 = Annotated[Bits, 1]
Flags1 = Annotated[Flags, 1]
Flags2 = Annotated[Flags, 2]


def read_only(samples: Samples) -> Samples:
    """A contiguous view that cannot be written to, for samples that others share."""
    view = np.ascontiguousarray(samples, np.complex64).view()
    view.flags.writeable = False
    return view
