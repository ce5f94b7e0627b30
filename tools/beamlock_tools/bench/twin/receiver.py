"""From one frame's samples to its packets, with NumPy alone.

It has the real receiver's steps: beams, a search for users and coarse CFOs, the joint fit, LMMSE
detection, phase tracking, soft bits, Viterbi and the CRC. It works in complex64 on one frame at a
time, vectorized over beams, blocks, carriers, states and users. To its advantage it leaves out
frame finding, calibration, DC removal, a second search for weak users, clock drift and phase
wander, and all retries. Tables that are made once are shared.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.reference.equalizer import Reference
from beamlock.standards.native.packet import PacketFormat
from beamlock_tools.bench.twin.decoding import soft_bits, track, viterbi


class Heard(NamedTuple):
    training_cfo: float
    cfo: float
    symbols: Samples
    payload: bytes | None


class NumpyReceiver:
    def __init__(self, config: Config) -> None:
        self._config, self._layout = config, Layout(config.waveform)
        layout = self._layout
        self._reference = Reference(config)
        self._indices = {user.id: index for index, user in enumerate(config.users)}
        self._formats = [PacketFormat(layout, user) for user in config.users]
        shape = len(config.users), config.waveform.data_blocks, layout.carriers.size
        self._pilots = np.zeros(shape, np.complex64)
        self._pilots[..., layout.pilot_positions] = [layout.pilots(u.id) for u in config.users]
        self._signs = [1 - 2 * f.scrambler.astype(np.float32) for f in self._formats]

    def decode(self, frame: Samples) -> dict[int, Heard]:
        """By user id. `frame` is [instant, antenna] from the frame's first sample to its last."""
        waveform, data = self._config.waveform, self._layout.data_positions
        blocks = frame.reshape(-1, waveform.block_samples, frame.shape[1])
        found = self._reference.equalize(blocks[:, waveform.cyclic_prefix :])
        indices = np.array([self._indices[each.user] for each in found])
        training_cfos = np.array([each.cfo for each in found])
        symbols = np.array([each.symbols for each in found])
        variances = np.array([each.noise_variance for each in found])

        alike = defaultdict(list)
        for row, user in enumerate(indices):
            alike[self._formats[user].bits_per_symbol, self._config.users[user].code].append(row)
        turn_per_cfo = math.tau * waveform.block_samples / waveform.fft_size
        heard = {}
        for (bits, code), rows in alike.items():
            users, cfos = indices[rows], training_cfos[rows]
            weights = np.reciprocal(variances[rows])
            tracked, turns_rad = track(
                symbols[rows], weights, self._pilots[users], bits, cfos * turn_per_cfo
            )
            tracked, packet = tracked[..., data], self._formats[users[0]]
            soft = soft_bits(tracked, weights[:, data], bits) * [self._signs[k] for k in users]
            if code == "conv":
                packets = viterbi(soft[:, packet.positions].astype(np.float32), packet.packet_bytes)
            else:
                packets = np.packbits(soft[:, : 8 * packet.packet_bytes] > 0, axis=1)
            for i, user in enumerate(users):
                _, payload = packet.unpack(packets[i].tobytes()) or (None, None)
                heard[self._config.users[user].id] = Heard(
                    cfos[i], turns_rad[i] / turn_per_cfo, tracked[i].ravel(), payload
                )
        return heard
