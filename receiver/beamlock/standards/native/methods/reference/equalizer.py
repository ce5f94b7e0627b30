"""`method = "reference"`: an estimator and a detector, as anyone's own method has them."""

import math

import numpy as np

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.phy.equalized import Equalized
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.reference.detection import detect
from beamlock.standards.native.methods.reference.sync import ReferenceSync, power


class Reference:
    """It leaves out DC removal, a second search for weak users, and all retries."""

    def __init__(self, config: Config) -> None:
        self._ids, self._layout = [user.id for user in config.users], Layout(config.waveform)
        self._sync, self._shape = ReferenceSync(config, self._layout), choose_shape(config.array)

    def equalize(self, blocks: Samples) -> list[Equalized]:
        """`blocks` is [block, instant, antenna], the training first, without prefixes."""
        beams = np.fft.fft(blocks, norm="ortho").astype(np.complex64, copy=False)
        beams /= math.sqrt(power(beams[0]).mean()) or 1.0
        fit = self._sync(beams[0])
        if not len(fit.users):
            return []
        symbols, variances = detect(beams[1:], fit, self._layout.bins)
        channels = np.fft.ifft(fit.responses.transpose(0, 2, 1), norm="ortho")
        directions = self._shape.directions(np.ascontiguousarray(channels, np.complex64))
        occupancy = self._layout.bins.size / blocks.shape[1]
        snrs = power(fit.responses).mean(axis=(1, 2)) * occupancy / np.median(fit.noise_power)
        return [
            Equalized(
                user=self._ids[user],
                symbols=symbols[row],
                noise_variance=variances[row],
                cfo=float(fit.cfos[row]),
                snr_db=10 * math.log10(snrs[row]) if snrs[row] > 0 else None,
                **directions[row]._asdict(),
            )
            for row, user in enumerate(fit.users)
        ]
