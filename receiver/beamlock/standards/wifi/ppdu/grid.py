"""An 802.11 frame as a `ResourceGrid`. All 64 bins are its carriers, and the empty ones silent."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from beamlock.phy.grid import Allocation, ResourceGrid
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    GUARD_SAMPLES,
    HT,
    LEGACY,
    LONG_TRAINING_AT,
    NUMBERS,
    SHORT_GUARD_SAMPLES,
    SHORT_TRAINING,
    SIGNAL_AT,
    SYMBOL_SAMPLES,
)
from beamlock.standards.wifi.ppdu.encoding import data_pilots, signal_spectra
from beamlock.standards.wifi.ppdu.headers import Header

_TRAINING_STARTS = SIGNAL_AT // 2 - FFT_SIZE, LONG_TRAINING_AT, LONG_TRAINING_AT + FFT_SIZE


@lru_cache(256)
def blocks_at(starts: Sequence[int]) -> ResourceGrid:
    """Some of a frame's symbols, whatever they hold. `starts` is a tuple or a range."""
    return ResourceGrid(FFT_SIZE, SHORT_GUARD_SAMPLES, NUMBERS, np.array(starts), GUARD_SAMPLES)


def frame_grid(header: Header, fields: tuple[int, ...], symbols: int) -> ResourceGrid:
    """The data's training, the first so many data `symbols`, and the rest of the preamble."""
    rows = [SHORT_TRAINING, LEGACY.training, LEGACY.training, *signal_spectra(*fields)]
    trained = 2
    if header.mode.mcs is not None:
        rows += [SHORT_TRAINING * (HT.active.size / LEGACY.active.size) ** 0.5, HT.training]
        trained = len(rows) - 1
    times = [*_TRAINING_STARTS, *range(SIGNAL_AT + GUARD_SAMPLES, header.data_at, SYMBOL_SAMPLES)]
    # What the trainings of extension streams hold is not known.
    rows += [0 * HT.training] * (len(times) - len(rows))
    known = np.vstack([rows.pop(trained), data_pilots(header.mode, 0, symbols), *rows])
    starts = np.concatenate([[times.pop(trained)], header.bodies()[:symbols], times])
    is_data = np.zeros(known.shape, np.bool_)
    is_data[1 : 1 + symbols, header.mode.carriers.data] = True
    user = Allocation(known.astype(np.complex64), is_data, header.mode.bits_per_carrier)
    return ResourceGrid(FFT_SIZE, header.guard_samples, NUMBERS, starts, GUARD_SAMPLES, (user,))
