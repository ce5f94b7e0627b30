"""Statistics of a few values, over which NumPy's own take a tenth of a millisecond."""

import numpy as np

from beamlock.dtypes import Floats


def quantile(values: Floats, share: float) -> float:
    """The value that has that share of the others below it."""
    rank = int(share * values.size)
    return float(np.partition(values, rank)[rank])


def median(values: Floats) -> float:
    return quantile(values, 0.5)
