"""One frame on the air, and the best that has been made of it so far."""

import math
from dataclasses import dataclass

import numpy as np

from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.finding.long_training import lock_on
from beamlock.standards.wifi.finding.short_training import Candidate
from beamlock.standards.wifi.finding.whitening import whitener_before
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, GUARD_SAMPLES
from beamlock.standards.wifi.ppdu.headers import Header
from beamlock.standards.wifi.reading.combining import NOISE_FLOOR, Fit, extent
from beamlock.standards.wifi.reading.payload import Reading, read_payload, refit
from beamlock.standards.wifi.reading.preamble import DAMAGED, Preamble, read_preamble

_MOST_REFITS = 4
# A refit that leaves more than this share of the distance from the decisions is the last.
_STALLED = 0.97
# What a real transmitter's own distortion may leave on its worst symbol: −20 dB.
_DISTORTION = 0.01
# How much more than another a symbol may have left on it: a factor, and standard deviations.
_OVER_TRAINING, _OVER_OTHERS = (1.3, 10.0), (1.5, 16.0)


@dataclass(eq=False)
class Heard:
    preamble: Preamble
    is_admitted: bool | None = None
    """None until the caller has been asked. It is not asked about other stretches' frames."""
    reading: Reading | None = None
    fit: Fit | None = None
    """Of `reading`, on its decisions."""
    is_alone: bool = False
    """Its checksum passed, and nothing else seems to have been on the air."""
    quiet_power: float = math.inf
    """The least noise that the trainings of the frames that overlap it have shown."""

    @property
    def noise_power(self) -> float:
        """On a carrier of its training, in the source's scale."""
        return extent(self.preamble.noise_powers)[1] / self.preamble.lock.gain**2

    @property
    def sample(self) -> int:
        return self.preamble.lock.sample

    @property
    def stop(self) -> int:
        """Where it ends. A header that no checksum has confirmed may be wrong about that."""
        reading = self.reading
        if reading is None or len(reading.spectra) == reading.header.symbols:
            return self.preamble.stop
        return self.sample + int(reading.header.bodies()[len(reading.spectra)])

    @property
    def passed(self) -> bool:
        return self.reading is not None and self.reading.passed

    @property
    def is_unhandled(self) -> bool:
        return isinstance(self.preamble.header, str) and self.preamble.header != DAMAGED

    @property
    def has_more_trainings(self) -> bool:
        return self.is_unhandled or len(self.preamble.fields) > 1

    def overlaps(self, start: int, stop: int) -> bool:
        return self.sample < stop and start < self.stop

    def read(self, air: Air) -> None:
        if isinstance(header := self.preamble.header, Header):
            self._keep(read_payload(air, self.preamble, header))

    def read_carefully(self, air: Air) -> None:
        """Start again from the lock, since the air may have been cleared of another frame."""
        near = Candidate(self.sample, self.preamble.lock.cfo, whitener_before(air, self.sample))
        lock = lock_on(air, near)
        if lock is None or abs(lock.sample - self.sample) > GUARD_SAMPLES:
            lock = self.preamble.lock
        for careful in (True, False) if air.antennas > 1 else (False,):
            preamble = read_preamble(air, lock, careful=careful)
            if not isinstance(preamble.header, Header):
                if self.reading is None and preamble.header != DAMAGED:
                    self.preamble = preamble
                continue
            reading, distance = read_payload(air, preamble, preamble.header), math.inf
            for _ in range(_MOST_REFITS):
                self._keep(reading)
                if reading.passed or reading.tracked.distance > _STALLED * distance:
                    break
                distance, reading = reading.tracked.distance, refit(reading, careful=careful)
            else:
                self._keep(reading)
            if self.passed:
                return

    def _keep(self, reading: Reading) -> None:
        if self.reading is reading or (self.reading and _merit(reading) < _merit(self.reading)):
            return
        self.reading, self.preamble = reading, reading.preamble
        self.fit = reading.fit(reading.tracked.decisions)
        self.is_alone = reading.passed and _is_steady(self.fit, reading.preamble)


def _merit(reading: Reading) -> tuple[int, bool, float]:
    closeness = (
        -reading.tracked.distance / len(reading.spectra) / reading.header.mode.half_spacing**2
    )
    return len(reading.packets.passed), reading.passed, closeness


def _is_steady(fit: Fit, preamble: Preamble) -> bool:
    """Whether every symbol has as much left on it as the training had, and as the others."""
    scatter = (FFT_SIZE * len(fit.channel)) ** -0.5
    signal = float(np.vdot(fit.channel, fit.channel).real) / fit.channel.size
    (least, _, most), noise = extent(fit.symbol_powers), extent(preamble.noise_powers)[1]
    over_training = _OVER_TRAINING[0] + _OVER_TRAINING[1] * scatter
    over_others = _OVER_OTHERS[0] + _OVER_OTHERS[1] * scatter
    allowed = min(over_training * noise, over_others * least) + _DISTORTION * signal
    return bool(most < allowed + NOISE_FLOOR)
