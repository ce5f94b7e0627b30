"""Each case sends recorded frames, and scores what the receiver makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from beamlock import Frame, Receiver
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, HT_TRAINING_AT, SYMBOL_SAMPLES
from beamlock_tools.simulator.channels import ChannelModel, OneRing
from beamlock_tools.simulator.wifi import Transmission, on_air, wifi_config
from beamlock_tools.wifi.recordings import SAMPLE_RATE_HZ, Recorded, Recording

MULTIPATH = OneRing(spread_deg=5, taps=6)
_CARRIER_HZ = SAMPLE_RATE_HZ / FFT_SIZE
_PLACED_SAMPLES = 16
_GAP_SAMPLES = (320, 3000)
_PAIR_DEG = (55.0, 120.0)
_PAIR_APART_DB = 5.0
_PAIR_RATE_MBPS = 24
# The recordings have one transmitter, so each frame of a pair gets a further CFO up to this.
_PAIR_CFO_HZ = 60e3
_DATA_AT = HT_TRAINING_AT + SYMBOL_SAMPLES


@dataclass
class PacketCount:
    sent: int
    wrong: int = 0
    """Packets that nobody sent, or not then, or that came twice."""
    delivered: set[int] = field(default_factory=set)
    doa_errors_deg: list[float] = field(default_factory=list)
    cfo_errors_hz: list[float] = field(default_factory=list)

    @property
    def pairs_delivered(self) -> int:
        return sum({first, first + 1} <= self.delivered for first in range(0, self.sent, 2))

    def describe(self) -> str:
        text = f"{len(self.delivered)} of {self.sent} frames, {self.wrong} wrong"
        if self.doa_errors_deg:
            text += f", angle within {median(self.doa_errors_deg):.2f}°"
        if self.cfo_errors_hz:
            text += f", CFO within {median(self.cfo_errors_hz):.0f} Hz"
        return text


def _score(frames: Sequence[Frame], sent: Sequence[tuple[Recorded, Transmission]]) -> PacketCount:
    score = PacketCount(len(sent))
    for frame in frames:
        for user in frame.users:
            for _, packet in user.packets:
                matches = {
                    index
                    for index, (recorded, how) in enumerate(sent)
                    if abs(frame.sample - how.start) <= _PLACED_SAMPLES and recorded.is_in(packet)
                }
                if not matches - score.delivered:
                    score.wrong += 1
                    continue
                score.delivered.add(index := min(matches - score.delivered))
                recorded, how = sent[index]
                error_hz = (user.cfo - how.cfo) * _CARRIER_HZ - recorded.cfo_hz
                score.cfo_errors_hz.append(abs(error_hz))
                if user.doa_deg is not None:
                    score.doa_errors_deg.append(abs(user.doa_deg - how.doa_deg))
    return score


def as_recorded(recordings: Sequence[Recording]) -> PacketCount:
    """One after the other, on one antenna."""
    start, sent = 0, []
    for recording in recordings:
        sent += [(f, Transmission(start + f.sample, f.signal)) for f in recording.frames]
        start += recording.samples.size
    samples = np.concatenate([recording.samples for recording in recordings])
    return _score(Receiver(wifi_config(0, 1)).decode(samples), sent)


def through_array(
    recordings: Sequence[Recording],
    seed: int,
    *,
    antennas: int = 8,
    snr_db: float = 18.0,
    cfo_hz: float = 140e3,
    channel: ChannelModel = MULTIPATH,
) -> PacketCount:
    """Each frame from its own angle between 30° and 150°, and through its own channel."""
    rng, start, sent = np.random.default_rng([seed, 0]), 0, []
    for recorded in (frame for recording in recordings for frame in recording.frames):
        start += int(rng.integers(*_GAP_SAMPLES))
        angle_deg, cfo = rng.uniform(30, 150), cfo_hz / _CARRIER_HZ
        sent.append((recorded, Transmission(start, recorded.signal, angle_deg, snr_db, cfo)))
        start += recorded.signal.size
    return _received(sent, antennas, channel, seed)


def colliding(
    recordings: Sequence[Recording],
    seed: int,
    *,
    pairs: int = 100,
    antennas: int = 8,
    snr_db: float = 20.0,
    channel: ChannelModel = MULTIPATH,
) -> PacketCount:
    """The second frame of a pair starts anywhere in the first one's data, up to 5 dB off it."""
    slow = [f for each in recordings if each.rate_mbps <= _PAIR_RATE_MBPS for f in each.frames]
    long = [frame for frame in slow if frame.signal.size > _DATA_AT + SYMBOL_SAMPLES]
    rng, start, sent = np.random.default_rng([seed, 0]), 0, []
    for _ in range(pairs):
        frames = long[rng.integers(len(long))], slow[rng.integers(len(slow))]
        start += int(rng.integers(*_GAP_SAMPLES))
        starts = start, start + int(rng.integers(_DATA_AT, frames[0].signal.size))
        levels_db = snr_db, snr_db + rng.uniform(-_PAIR_APART_DB, _PAIR_APART_DB)
        angles_deg = rng.permutation(_PAIR_DEG)
        for recorded, at, doa_deg, level_db in zip(
            frames, starts, angles_deg, levels_db, strict=True
        ):
            cfo = rng.uniform(-_PAIR_CFO_HZ, _PAIR_CFO_HZ) / _CARRIER_HZ
            sent.append((recorded, Transmission(at, recorded.signal, doa_deg, level_db, cfo)))
            start = max(start, at + recorded.signal.size)
    return _received(sent, antennas, channel, seed)


def _received(
    sent: Sequence[tuple[Recorded, Transmission]], antennas: int, channel: ChannelModel, seed: int
) -> PacketCount:
    config = wifi_config(0, antennas)
    samples = on_air(config, [how for _, how in sent], channel, [seed, 1])
    return _score(Receiver(config).decode(samples), sent)
