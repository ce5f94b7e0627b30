"""A caller's own OFDM numerology."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from beamlock.dtypes import Samples
from beamlock.phy.grid import Allocation, ResourceGrid, regular_starts


@dataclass(frozen=True)
class Grid:
    fft_size: int
    """A power of two, from 32 to 4096."""
    cyclic_prefix: int
    carriers: Sequence[int]
    """The carriers in use, from −N/2 to N/2 − 1, in the order of every array's carrier axis."""
    taps: int | None = None
    """All paths arrive within so many samples of a block's start. By default the prefix + 1."""

    def __post_init__(self) -> None:
        size, carriers = self.fft_size, np.asarray(self.carriers)
        if not 32 <= size <= 4096 or size & (size - 1):
            raise ValueError(f"fft_size must be a power of two from 32 to 4096, not {size}")
        if not 0 <= self.cyclic_prefix <= size:
            raise ValueError(f"cyclic_prefix must be 0 to {size}, not {self.cyclic_prefix}")
        if carriers.ndim != 1 or carriers.size < 2 or carriers.dtype.kind not in "iu":
            raise ValueError("carriers must be a list of two or more integers")
        if carriers.min() < -size // 2 or carriers.max() >= size // 2:
            raise ValueError(f"carriers are signed, from {-size // 2} to {size // 2 - 1}")
        if np.unique(carriers).size < carriers.size:
            raise ValueError("carriers holds a number twice")
        if self.taps is not None and not 1 <= self.taps < size:
            raise ValueError(f"taps must be 1 to {size - 1}, not {self.taps}")
        object.__setattr__(self, "carriers", tuple(carriers.tolist()))


def resource_grid(
    grid: Grid, data_blocks: int = 1, trainings: Samples | None = None
) -> ResourceGrid:
    """With a user for each of `trainings[user, carrier]`, who sends data on every carrier."""
    size, prefix, blocks = grid.fft_size, grid.cyclic_prefix, 1 + data_blocks
    is_data = np.outer(np.arange(blocks) > 0, np.ones(len(grid.carriers), np.bool_))
    rows = () if trainings is None else trainings
    users = tuple(Allocation(training * ~is_data, is_data, 2) for training in rows)
    starts, taps = regular_starts(blocks, size, prefix), grid.taps or min(prefix + 1, size - 1)
    return ResourceGrid(size, prefix, np.array(grid.carriers), starts, taps, users)


def checked(name: str, values: ArrayLike, **axes: int | None) -> Samples:
    """`values` as complex64, if it is finite and has those axes. None allows any length but 0."""
    array = np.ascontiguousarray(values, np.complex64)
    lengths = zip(array.shape, axes.values(), strict=False)
    if array.ndim != len(axes) or not all(has and wanted in (None, has) for has, wanted in lengths):
        wanted = ", ".join(
            axis if size is None else f"{axis}={size}" for axis, size in axes.items()
        )
        raise ValueError(f"{name} must be [{wanted}], but its shape is {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array
