"""One user's equalized frame, through tracking and decoding, to its packet."""

import math
from dataclasses import dataclass

import numpy as np

from beamlock.config import User
from beamlock.decoding import tracking
from beamlock.decoding.equalized import Equalized
from beamlock.decoding.outlook import Outlook
from beamlock.decoding.packet_reader import Contents, PacketReader
from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.results import UserResult
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import vectors_for
from beamlock.waveform.constellation import half_spacing
from beamlock.waveform.layout import Layout
from beamlock.waveform.packet import PacketFormat

# Two cheap crystals, each off by 20 ppm.
_CLOCK_ERROR = 40e-6
# Random symbols lie √(2/3) half spacings from the nearest point, rms. Sent ones lie nearer.
_RANDOM_EVM = 0.9 * math.sqrt(2 / 3)
# In half spacings. Gaussian noise of this size makes one symbol in 30 million wrong.
_CLEAN_EVM = 0.25


@dataclass(slots=True)
class Decoded:
    """The arrays' last axis is the active carriers, padded to whole vectors."""

    symbols: Samples
    """[data block, carrier], tracked."""
    carriers: Floats
    """The table of `tracking`."""
    path: Doubles
    packet: bytes
    """The likeliest bytes, right or wrong."""
    contents: Contents | None
    """Sequence number and payload, if the CRC passed."""
    cfo: float
    evm: float
    error_power: float
    """Noise and interference on the symbols. Unlike `evm` it counts wrong decisions too."""


class UserDecoder:
    def __init__(self, layout: Layout, user: User) -> None:
        waveform = layout.waveform
        self._layout, self._active = layout, layout.carriers.size
        self._format = PacketFormat(layout, user)
        bits = self._format.bits_per_symbol
        self.outlook = Outlook(self._format.code, bits)
        self._step = half_spacing(bits)
        self._top = self._step * (2 ** (bits // 2) - 1)
        self._turn_per_cfo = math.tau * waveform.block_samples / waveform.fft_size

        padded = vectors_for(self._active) * LANES
        self._carriers = np.zeros((4, padded), np.float32)
        self._carriers[tracking.NUMBER, : self._active] = layout.carriers
        self._carriers[tracking.IS_DATA, layout.data_positions] = 1
        self._pilots = np.zeros((waveform.data_blocks, padded), np.complex64)
        self._pilots[:, layout.pilot_positions] = layout.pilots(user.id)
        self._training = layout.training(user.id)
        self._read_packet = PacketReader(layout, self._format, padded)

    def __call__(self, equalized: Equalized) -> Decoded:
        symbols, carriers, path, turn_rad, distance, error_power = tracking.follow(
            np.ascontiguousarray(equalized.symbols, np.complex64),
            np.ascontiguousarray(equalized.noise_variance, np.float32),
            self._pilots,
            self._carriers,
            self._step,
            self._top,
            equalized.cfo * self._turn_per_cfo,
            _CLOCK_ERROR * self._turn_per_cfo,
        )
        packet, contents = self._read_packet(symbols, carriers[tracking.WEIGHT])
        return Decoded(
            symbols=symbols,
            carriers=carriers,
            path=path,
            packet=packet,
            contents=contents,
            cfo=turn_rad / self._turn_per_cfo,
            evm=math.sqrt(distance / (len(symbols) * self._layout.data_positions.size)),
            error_power=error_power,
        )

    def shows_constellation(self, decoded: Decoded) -> bool:
        """Whether the symbols lie clearly nearer to the points than random ones would."""
        return decoded.evm < _RANDOM_EVM * self._step

    def looks_clean(self, decoded: Decoded) -> bool:
        """Whether the symbols lie so near the points that noise cannot have made one wrong."""
        return decoded.evm < _CLEAN_EVM * self._step

    def sent(self, decoded: Decoded) -> tuple[Samples, Floats]:
        """The best guess at all blocks, training included, turned as they arrived.

        Returns the means, [block, active carrier], and their variances summed over the blocks.
        """
        means, variances = self._pilots.copy(), np.zeros(self._pilots.shape, np.float32)
        if not (passed := bool(decoded.contents)):
            tracking.soft_decisions(
                decoded.symbols,
                self._pilots,
                decoded.carriers,
                self._step,
                self._top,
                means,
                variances,
            )
        self._read_packet.improve(decoded.packet, means, variances, passed=passed)
        tracking.rotate(means, decoded.carriers, decoded.path)
        blocks = np.vstack([self._training, means[:, : self._active]])
        return blocks, variances.sum(axis=0)[: self._active]

    def result(self, equalized: Equalized, decoded: Decoded, with_symbols: bool) -> UserResult:
        sequence, payload = decoded.contents or (None, None)
        data = decoded.symbols[:, self._layout.data_positions].ravel() if with_symbols else None
        return UserResult(
            user=equalized.user,
            cfo=decoded.cfo,
            training_cfo=equalized.cfo,
            doa_deg=equalized.doa_deg,
            elevation_deg=equalized.elevation_deg,
            spread_deg=equalized.spread_deg,
            snr_db=equalized.snr_db,
            sinr_db=-10 * math.log10(decoded.error_power),
            evm=decoded.evm,
            sequence=sequence,
            payload=payload,
            symbols=data,
            group=equalized.group,
            array_fit=equalized.array_fit,
        )
