"""IEEE 802.11 as a `Standard`."""

import numpy as np

from beamlock.antennas.clipping import clipped_share
from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.results import Frame
from beamlock.standards.standard import Options
from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, LEGACY_DATA_AT, LONG_TRAINING_AT
from beamlock.standards.wifi.ppdu.encoding import encode
from beamlock.standards.wifi.ppdu.headers import LONGEST_FRAME_SAMPLES, Header
from beamlock.standards.wifi.ppdu.modes import HT_MODES
from beamlock.standards.wifi.report import FrameReporter
from beamlock.standards.wifi.stretch import LOOK_BACK_SAMPLES, SAME_FRAME_SAMPLES, Stretch

# A frame that crosses into the next stretch is read twice, so stretches are long against most.
_STRETCH_SAMPLES = 1 << 16
# Room for the search around the furthest frame, and for the start of one that collides with it.
_SPARE_SAMPLES = 2048
_WARM_UP_BYTES = 100


class WifiStandard:
    stretch_samples = _STRETCH_SAMPLES
    same_frame_samples = SAME_FRAME_SAMPLES
    notice_samples = LEGACY_DATA_AT
    frames_overlap = True

    def __init__(self, config: Config) -> None:
        self._read, self._reporter = WindowReader(config), FrameReporter(config)
        self._is_calibrated = config.array.calibration is not None
        self._antennas = config.array.antennas
        spare = _SPARE_SAMPLES + self._read.margin_samples
        self.before_samples = LOOK_BACK_SAMPLES + spare
        self.after_samples = LONGEST_FRAME_SAMPLES + spare

    def warm_up(self) -> None:
        packet = mac.with_checksum(bytes(_WARM_UP_BYTES))
        signal = encode(Header(HT_MODES[1], len(packet)), packet, seed=1)
        samples = np.tile(np.pad(signal, signal.size)[:, None], self._antennas)
        self.receive(samples, 0, 0, self.stretch_samples, Options())

    def receive(
        self, samples: AnySamples, first_sample: int, start: int, stop: int, options: Options
    ) -> list[Frame]:
        frames = []
        for first in range(start, stop, self.stretch_samples):
            last = first + self.stretch_samples
            low = max(first - self.before_samples - first_sample, 0)
            own = at_hand(samples[low : max(last + self.after_samples - first_sample, low)])
            air = Air(self._read if self._is_calibrated else None, own, first_sample + low)
            if air.stop <= first or air.first_sample >= last + SAME_FRAME_SAMPLES:
                continue
            with np.errstate(all="ignore"):
                air.remove_dc(max(first, air.first_sample), min(last, air.stop))
                for heard in Stretch(air, first, last, options).frames():
                    has_packets = heard.reading is not None and heard.reading.packets.passed
                    if heard.preamble.stop > air.stop and not has_packets:
                        continue
                    clipped = clipped_share(air.raw(heard.sample + LONG_TRAINING_AT, FFT_SIZE))
                    frames.append(self._reporter.frame(heard, clipped, options))
        return frames
