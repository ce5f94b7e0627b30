"""One user's symbols plus white noise, through the demapper and a decoder."""

from collections.abc import Iterator

import numpy as np

from beamlock import Config, Transmitter
from beamlock.coding.ldpc import Ldpc
from beamlock.dtypes import Floats, Indices, Samples
from beamlock.phy.packet_reader import PacketReader
from beamlock.phy.soft_bits import SoftBits
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import vectors_for
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.packet import PacketFormat
from beamlock_tools.codes.belief_propagation import propagate
from beamlock_tools.codes.threshold import Survivors, threshold_db

_BATCH = 64  # packets that belief propagation takes at once
_FINE_DB = 0.1
_COARSE_DB, _COARSE_PACKETS = 0.5, 50


class WhiteNoise:
    """Each packet has its own payload and noise, the same for every decoder and SNR."""

    def __init__(self, config: Config, packets: int, seed: int = 0) -> None:
        user, self._packets, self._seed = config.users[0], packets, seed
        self._layout = layout = Layout(config.waveform)
        self._format, self._transmitter = PacketFormat(layout, user), Transmitter(config, user.id)
        self._shape = (config.waveform.data_blocks, vectors_for(layout.carriers.size) * LANES)
        self._is_data = np.zeros(self._shape, np.float32)
        self._is_data[:, layout.data_positions] = 1
        self._reader = PacketReader(self._is_data, self._format)
        self.packet_bytes = self._format.packet_bytes

    def threshold_db(self) -> float:
        """The symbols' power over the noise at which the receiver's decoder loses 1%."""
        rough_db = threshold_db(Survivors(self._fails, _COARSE_PACKETS), 0, _COARSE_DB)
        return threshold_db(Survivors(self._fails, self._packets), rough_db - _COARSE_DB, _FINE_DB)

    def propagation_threshold_db(self, start_db: float) -> float:
        """The same for belief propagation, on the same soft bits."""
        return threshold_db(Survivors(self._propagation_fails, self._packets), start_db, _FINE_DB)

    def _received(self, numbers: Indices, snr_db: float) -> Iterator[tuple[bytes, Samples, Floats]]:
        variance = 10 ** (-snr_db / 10)
        weights = np.full(self._shape[1], 1 / variance, np.float32)
        for number in numbers:
            random = np.random.default_rng([self._seed, number])
            payload = random.bytes(self._format.payload_bytes)
            noise = random.standard_normal((*self._shape, 2), np.float32).view(np.complex64)
            symbols = noise[..., 0] * np.float32(np.sqrt(variance / 2))
            sent = self._transmitter.symbols(payload).reshape(len(symbols), -1)
            symbols[:, self._layout.data_positions] += sent
            yield payload, symbols, weights

    def _fails(self, numbers: Indices, snr_db: float) -> np.ndarray:
        received = self._received(numbers, snr_db)
        return np.array([self._reader(y, w)[1] != (0, sent) for sent, y, w in received], bool)

    def _propagation_fails(self, numbers: Indices, snr_db: float) -> np.ndarray:
        code, failed = self._format.code, []
        assert isinstance(code, Ldpc)
        soft_bits = SoftBits(self._is_data, self._format)
        for first in range(0, numbers.size, _BATCH):
            batch = list(self._received(numbers[first : first + _BATCH], snr_db))
            llrs = np.array([soft_bits(y, w)[: code.blocks * code.sent_bits] for _, y, w in batch])
            bits = propagate(code.graph, self._reader.llr_scale * llrs.reshape(-1, code.sent_bits))
            for (sent, *_), packet in zip(batch, bits.reshape(len(batch), -1), strict=True):
                failed.append(self._format.unpack(np.packbits(packet).tobytes()) != (0, sent))
        return np.array(failed, bool)
