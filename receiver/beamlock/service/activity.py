"""Whether somebody is sending, in whatever waveform, while no packet comes of it."""

import logging
import math

import numpy as np

from beamlock.dtypes import Samples

log = logging.getLogger(__name__)

# The power of so many values of noise stays within ±25%, so a doubling is a burst.
_WINDOW_VALUES, _BURST_RATIO = 512, 2.0
_QUIET_PERCENTILE = 10
# A steady signal shows as a correlation between neighbours. Antennas' own noise stays below this,
# even where they couple.
_LEAST_CORRELATION = 0.35
_CORRELATION_INSTANTS = (256, 4096)
# All of a short recording is probed; after that, one job in a while.
_FIRST_VALUES, _PROBE_PERIOD_S = 1 << 23, 0.5
# Time for a first packet, after the first sign of a signal.
_PATIENCE_S = 3.0


def has_signal(samples: Samples) -> bool:
    """Whether [instant, antenna] holds bursts, or a wave that neighbours share."""
    samples = samples - samples[:: 1 + len(samples) // _CORRELATION_INSTANTS[1]].mean(axis=0)
    values = samples.reshape(-1).view(np.float32)
    window = 2 * samples.shape[1] * -(-_WINDOW_VALUES // samples.shape[1])
    windows = values[: values.size // window * window].reshape(-1, window)
    powers = np.einsum("wv,wv->w", windows, windows)
    if powers.size and powers.max() > _BURST_RATIO * np.percentile(powers, _QUIET_PERCENTILE):
        return True
    some = samples[: _CORRELATION_INSTANTS[1]]
    energies = (some.real**2 + some.imag**2).sum(axis=0, dtype=float)
    shared = np.abs((some[:, 1:] * some[:, :-1].conj()).sum(axis=0)).sum()
    whole = np.sqrt(energies[1:] * energies[:-1]).sum()
    return len(some) >= _CORRELATION_INSTANTS[0] and bool(shared > _LEAST_CORRELATION * whole)


class NoPacketsHint:
    """Says once that there is a signal but no packet. Times count from start-up."""

    def __init__(self, antennas: int) -> None:
        self._instants_left = _FIRST_VALUES // antennas
        self._probe_due_s, self._due_s = 0.0, math.inf
        self._is_settled = False

    def wants_probe(self, instants: int, now_s: float) -> bool:
        if self._is_settled or self._due_s < math.inf:
            return False
        if self._instants_left <= 0 and now_s < self._probe_due_s:
            return False
        self._instants_left -= instants
        self._probe_due_s = now_s + _PROBE_PERIOD_S
        return True

    def note_signal(self, now_s: float) -> None:
        self._due_s = min(self._due_s, now_s + _PATIENCE_S)

    def note_packet(self) -> None:
        self._is_settled = True

    def check(self, now_s: float, *, has_ended: bool) -> None:
        is_due = self._due_s < math.inf if has_ended else now_s >= self._due_s
        if is_due and not self._is_settled:
            self._is_settled = True
            log.warning(
                "there is a signal, but no packet decodes: `beamlock doctor` with this set-up "
                "finds the cause"
            )
