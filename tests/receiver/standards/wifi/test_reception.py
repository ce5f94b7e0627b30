"""Simulated 802.11 frames through the whole receiver."""

from dataclasses import replace

import numpy as np
import pytest

from beamlock import Receiver
from beamlock.standards.wifi.addresses import made_up_address
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import GUARD_SAMPLES, LEGACY, SCRAMBLER
from beamlock.standards.wifi.ppdu.encoding import TRAINING_SAMPLES, signal_spectra
from beamlock.standards.wifi.ppdu.headers import Header, ht_field, legacy_field, with_ht_crc
from beamlock.standards.wifi.ppdu.modes import BASE_MODE, HT_MODES, LEGACY_MODES
from beamlock.standards.wifi.transmitter import FORMATS, data_frame, frame_signal
from beamlock_tools.simulator.channels import OneRing, complex_normal
from beamlock_tools.simulator.wifi import Transmission, on_air, wifi_config

MULTIPATH, SIGHT = OneRing(5, taps=5), OneRing(0, taps=1, rays=1)
QPSK, MCS3 = FORMATS[2], Header(HT_MODES[3], 0)


def packet(user, sequence, size=100):
    return data_frame(made_up_address(user), sequence, np.random.default_rng(sequence).bytes(size))


def payloads(frames):
    return [payload for frame in frames for user in frame.users for _, payload in user.packets]


def in_a_row(signals, gap=400, **how):
    starts = np.cumsum([gap] + [signal.size + gap for signal in signals[:-1]])
    return [
        Transmission(int(at), signal, **how) for at, signal in zip(starts, signals, strict=True)
    ]


def receive(sent, antennas=4, channel=MULTIPATH, seed=0, users=2, **options):
    config = wifi_config(users, antennas)
    return Receiver(config, **options).decode(on_air(config, sent, channel, seed))


def test_the_standards_own_examples():
    bits = f"{legacy_field(Header(LEGACY_MODES[0b1101], 100)):018b}"[::-1]
    assert bits == "101100010011000000"  # 36 Mbit/s, 100 bytes
    assert np.packbits(SCRAMBLER[:24]).tobytes().hex() == "0ef2c9"
    assert TRAINING_SAMPLES[[1, 160, 192]] * 52**0.5 / 64 == pytest.approx(
        [-0.132 + 0.002j, -0.156, 0.156], abs=1e-3
    )
    rates = [form.rate_mbps(20e6) for form in FORMATS]
    assert rates[:12] == [6, 9, 12, 18, 24, 36, 48, 54, 6.5, 7.2, 13, 14.4]
    assert rates[-2:] == [65, 72.2]


@pytest.mark.parametrize("antennas", [1, 4, 20])
def test_every_rate_arrives_with_its_measurements(antennas):
    packets = [packet(1 + n % 2, n, 30 * n) for n in range(len(FORMATS))]
    signals = [frame_signal(FORMATS[n], each, 1 + 5 * n) for n, each in enumerate(packets)]
    sent = in_a_row(signals, doa_deg=70, snr_db=30, cfo=-0.7, clock_ppm=-40)
    frames = receive(sent, antennas, SIGHT, channels=True)
    assert payloads(frames) == packets
    for n, (frame, how) in enumerate(zip(frames, sent, strict=True)):
        (user,) = frame.users
        assert (user.user, user.sequence) == (1 + n % 2, n)
        assert user.rate_mbps == FORMATS[n].rate_mbps(20e6)
        assert abs(frame.sample - how.start) <= 2
        assert user.cfo == pytest.approx(-0.7, abs=0.004)
        assert user.snr_db == pytest.approx(30, abs=1.5)
        assert np.mean(np.abs(user.channel) ** 2) == pytest.approx(1000, rel=0.1)
        assert antennas == 1 or user.doa_deg == pytest.approx(70, abs=0.5)


def test_only_listed_senders_are_reported_and_any_takes_the_rest():
    acknowledgement = mac.with_checksum(b"\xd4\0\0\0" + bytes.fromhex("020000000001"))
    packets = [packet(1, 0), packet(9, 1), acknowledgement]
    sent = in_a_row([frame_signal(QPSK, each) for each in packets])
    frames = receive(sent)
    assert payloads(frames) == packets[:1]
    assert [frame.ignored for frame in frames] == [None, "unlisted", "unlisted"]
    anyone = receive(sent, users=0)
    assert payloads(anyone) == packets
    assert [frame.users[0].sequence for frame in anyone] == [0, 1, None]


@pytest.mark.parametrize("clock_ppm", [-50, 50])
def test_the_longest_frames_survive_their_clocks(clock_ppm):
    members = [packet(1, n, 1400 + n) for n in range(32)]
    aggregate = frame_signal(Header(HT_MODES[7], 0, True, True), mac.aggregate(members))
    slow = packet(2, 0, 4095 - 28)
    signals = [aggregate, frame_signal(FORMATS[0], slow)]
    assert min(signal.size for signal in signals) > 100_000
    sent = in_a_row(signals, snr_db=28, cfo=0.4, clock_ppm=clock_ppm)
    assert payloads(receive(sent, channel=OneRing(5, taps=3))) == [*members, slow]


def test_a_damaged_member_costs_an_aggregate_no_other():
    members = [packet(1, n, 50 + n) for n in range(5)]
    psdu = bytearray(mac.aggregate(members))
    psdu[psdu.index(members[1]) + 40] ^= 1
    psdu[psdu.index(members[3]) - 3] ^= 0x40  # its length
    frames = receive(in_a_row([frame_signal(replace(MCS3, aggregate=True), bytes(psdu))]))
    assert payloads(frames) == members[::2]
    assert frames[0].users[0].packets_failed == 2


def foreign(kind):
    """A preamble of that kind, and then noise-like symbols for as long as it announces."""
    header = Header(HT_MODES[1], 200)
    legacy, plain = legacy_field(header), ht_field(header)
    bit = {"40mhz": 7, "streams": 3, "stbc": 28, "ldpc": 30}.get(kind)
    signals = signal_spectra(legacy, with_ht_crc(plain | (1 << bit if bit else 0)))
    if kind == "vht":
        signals[1] *= np.where(LEGACY.is_data, -1j, 1)
    if kind == "he":
        signals[1] = signals[0]
    head = np.concatenate([TRAINING_SAMPLES, LEGACY.samples(signals, GUARD_SAMPLES)])
    return np.concatenate([head, frame_signal(header, bytes(range(200)))[head.size :]])


def test_other_kinds_are_counted_and_disturb_nothing():
    kinds = ["40mhz", "streams", "stbc", "ldpc", "vht", "he"]
    packets = [packet(1, n) for n in range(len(kinds))]
    pairs = zip(kinds, packets, strict=True)
    signals = [s for kind, each in pairs for s in (foreign(kind), frame_signal(MCS3, each))]
    frames = receive(in_a_row(signals, gap=200))
    assert payloads(frames) == packets
    assert [frame.ignored for frame in frames if not frame.users] == kinds


@pytest.mark.parametrize("antennas", [1, 4])
def test_a_false_length_costs_no_other_frame(antennas):
    liar = frame_signal(Header(BASE_MODE, 0), bytes(4095))[:800]
    packets = [packet(1, n) for n in range(8)]
    sent = in_a_row([liar, *(frame_signal(QPSK, each) for each in packets)], snr_db=25)
    assert payloads(receive(sent, antennas)) == packets


def collisions(seed, count=6):
    rng, start, sent, packets = np.random.default_rng(seed), 60_000, [], []
    for n in range(count):
        packets += [packet(1, n, 300), packet(2, n, 200)]
        first, second = (frame_signal(FORMATS[rng.integers(5)], each) for each in packets[-2:])
        later = start + int(rng.integers(400, first.size))
        sent.append(Transmission(start, first, 55, 20, rng.uniform(-0.5, 0.5)))
        sent.append(Transmission(later, second, 120, rng.uniform(15, 25), rng.uniform(-0.5, 0.5)))
        start = max(start + first.size, later + second.size) + 500
    return sent, packets


@pytest.mark.parametrize("antennas", [4, 20])
def test_both_frames_of_a_collision_are_decoded(antennas):
    sent, packets = collisions(antennas)
    frames = receive(sent, antennas)
    assert payloads(frames) == packets
    for frame, how in zip(frames, sent, strict=True):
        assert frame.users[0].doa_deg == pytest.approx(how.doa_deg, abs=5)


@pytest.mark.parametrize("kind", ["noise", "tone", "dc"])
def test_a_louder_stranger_is_suppressed(kind):
    config, packets = wifi_config(1, 4), [packet(1, n) for n in range(10)]
    sent = in_a_row([frame_signal(MCS3, each) for each in packets], gap=1500, doa_deg=60)
    samples = on_air(config, sent, MULTIPATH, 1)
    stranger = {
        "noise": complex_normal(np.random.default_rng(2), (len(samples),)),
        "tone": np.exp(0.7j * np.arange(len(samples))),
        "dc": np.ones(len(samples)),
    }[kind]
    samples += 20 * np.outer(stranger, np.exp(1.5j * np.arange(4)))
    assert payloads(Receiver(config).decode(samples)) == packets


def test_noise_silence_and_damage_report_nobody():
    samples = complex_normal(np.random.default_rng(0), (200_000, 4))
    samples[20_000:40_000] = 0
    samples[60_000:70_000] *= 30
    samples[90_000:110_000] += 10 * np.exp(0.3j * np.arange(20_000))[:, None]
    samples[130_000:130_050], samples[150_000] = np.nan, np.inf
    assert Receiver(wifi_config(0, 4)).decode(samples) == []
