"""The core on a grid that no standard of ours has: shaped like a PUSCH slot.

N = 768; the first prefix is longer; the training is the third block, on combs; a later block holds
known symbols too; and the users' carriers overlap in part.
"""

import zlib

import numpy as np
import pytest

from beamlock.antennas.shapes import stated_shape
from beamlock.coding import choose_code
from beamlock.config import Array
from beamlock.phy.constellation import modulate
from beamlock.phy.grid import Allocation, ResourceGrid
from beamlock.phy.joint.receiver import JointReceiver
from beamlock.phy.user_decoder import UserDecoder
from beamlock.recovery.aligned import REMEDIES
from beamlock.recovery.aligned.state import first_attempt
from beamlock.recovery.loop import Budget, recover
from support.signals import noise

SIZE, PREFIX, ANTENNAS = 768, 24, 8
CARRIERS = np.arange(-144, 144)
STARTS = (PREFIX + 12 + np.arange(10) * (SIZE + PREFIX) + 12 * (np.arange(10) >= 7))[
    [2, 1, 0, *range(3, 10)]
]
SPANS, CFOS = [(0, 288), (0, 192), (96, 288)], [0.3, -0.25, 0.1]


class Format:
    def __init__(self, user):
        bits = 4 * int(user.is_data.sum())
        self.code, self.bits_per_symbol = choose_code("conv", bits), 4
        self.positions = np.random.default_rng(1).permutation(bits)
        self.scrambler = np.zeros(bits, np.uint8)

    def unpack(self, packet):
        return (0, packet[:-4]) if zlib.crc32(packet[:-4]).to_bytes(4) == packet[-4:] else None

    def symbols(self, payload):
        coded, bits = (
            self.code.encode(payload + zlib.crc32(payload).to_bytes(4)),
            self.scrambler.copy(),
        )
        bits[self.positions[: coded.size]] = coded
        return modulate(bits, 4)


def allocation(rng, user):
    known, is_data = np.zeros((10, 288), np.complex64), np.zeros((10, 288), bool)
    first, stop = SPANS[user]
    is_data[[1, 2, 3, 4, 5, 6, 8, 9], first:stop] = True
    for block in (0, 7):
        comb = known[block, first + user % 2 : stop : 2]
        comb[:] = 2**0.5 * modulate(rng.integers(2, size=2 * comb.size, dtype=np.uint8), 2)
    return Allocation(known, is_data, 4)


def slot(seed, snr_db):
    """The receiver, the samples, and the payloads."""
    rng = np.random.default_rng(seed)
    users = tuple(allocation(rng, user) for user in range(3))
    grid = ResourceGrid(SIZE, PREFIX, CARRIERS, STARTS, 16, users)
    formats, payloads = list(map(Format, users)), []
    samples = noise(seed, grid.frame_samples, ANTENNAS) * np.float32(10 ** (-snr_db / 20))
    within = np.arange(-PREFIX, SIZE)
    for user, packet, cfo in zip(users, formats, CFOS, strict=True):
        payloads.append(rng.bytes(packet.code.packet_bytes - 4))
        symbols, signal = user.known.copy(), np.zeros(len(samples), complex)
        symbols[user.is_data] = packet.symbols(payloads[-1])
        waves = np.exp(2j * np.pi * np.outer(CARRIERS, within) / SIZE) / 288**0.5
        signal[STARTS[:, None] + within] = symbols @ waves
        signal *= np.exp(2j * np.pi * cfo * np.arange(len(signal)) / SIZE)
        for delay in (2, 5, 11):
            samples += np.outer(
                np.roll(signal, delay), noise(rng.integers(1000), ANTENNAS) / 3**0.5
            )
    decoders = [UserDecoder(grid, user, k, formats[k]) for k, user in enumerate(users)]
    return (
        JointReceiver(grid, decoders, stated_shape(Array(ANTENNAS, "unknown")), 0.5, 1e-10),
        samples,
        payloads,
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_first_attempt_decodes_every_user(seed):
    receiver, samples, payloads = slot(seed, 15)
    users = first_attempt(receiver, lambda _: samples, True).attempt.users
    assert [user.decoded.contents for user in users] == [(0, payload) for payload in payloads]
    assert [user.decoded.cfo for user in users] == pytest.approx(CFOS, abs=0.002)


def test_the_remedies_win_packets_on_it():
    won = 0
    for seed in range(8):
        receiver, samples, payloads = slot(seed, -3)
        first = first_attempt(receiver, lambda move, x=samples: np.roll(x, -move, axis=0), True)
        best = recover(first, REMEDIES, Budget(60))
        won += best.merit.packets - first.merit.packets
        passed = [user for user in best.attempt.users if user.decoded.contents]
        assert all(user.decoded.contents[1] == payloads[user.equalized.user] for user in passed)
    assert won >= 2
