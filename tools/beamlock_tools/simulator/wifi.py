"""802.11 frames to send, and any signals as an array receives them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beamlock import Config, parse_config
from beamlock.config.wifi import ANY_ADDRESS
from beamlock.dtypes import Samples
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.encoding import data_spectra, encode, scramble
from beamlock.standards.wifi.ppdu.headers import Header
from beamlock.standards.wifi.ppdu.modes import HT_MODES, LEGACY_MODES
from beamlock_drivers.source import InputError
from beamlock_tools.simulator.channels import Channel, Place, complex_normal, phasors
from beamlock_tools.simulator.delay import delay_filters, resample

FORMATS = (
    *(Header(mode, 0) for mode in LEGACY_MODES.values()),
    *(Header(mode, 0, short_guard) for mode in HT_MODES for short_guard in (False, True)),
)
"""Every rate that is received, as a header that still lacks its length."""
# A symbol lasts 4 µs.
_LEGACY_FORMATS = {mode.data_bits / 4: Header(mode, 0) for mode in LEGACY_MODES.values()}
SHORTEST_DATA_BYTES = 28
_LONGEST_DATA_BYTES = 1536
_SEQUENCE_NUMBERS = 4096
_SEEDS = (1, 128)
# The receiver of a simulated frame: all stations.
_BROADCAST = b"\xff" * 6


def made_up_address(user: int) -> str:
    """A locally administered one, which no maker gives to a device."""
    return (b"\x02" + user.to_bytes(5, "big")).hex(":")


def wifi_config(users: int = 1, antennas: int = 4, **tables: dict[str, Any]) -> Config:
    """Users 1, 2, … with made-up addresses; or with `users` = 0, user 0 for any sender."""
    listed = [{"id": user, "address": made_up_address(user)} for user in range(1, users + 1)]
    defaults: dict[str, dict[str, Any]] = {
        "waveform": {"standard": "802.11", "sample_rate_hz": 20e6},
        "array": {"antennas": antennas},
    }
    merged = {name: defaults.get(name, {}) | tables.get(name, {}) for name in defaults | tables}
    return parse_config(merged | {"users": listed or [{"id": 0, "address": ANY_ADDRESS}]})


def data_frame(address: str, sequence: int, body: bytes) -> bytes:
    """A broadcast MAC frame from `address`, `SHORTEST_DATA_BYTES` longer than its `body`."""
    sender = bytes.fromhex(address.replace(":", ""))
    control = (sequence % _SEQUENCE_NUMBERS << 4).to_bytes(2, "little")
    return mac.with_checksum(b"\x08\0\0\0" + _BROADCAST + sender + sender + control + body)


def frame_signal(form: Header, psdu: bytes, seed: int = 1) -> Samples:
    """`psdu` at the rate of `form`, whatever length that names."""
    return encode(replace(form, length_bytes=len(psdu)), psdu, seed=seed)


class WifiTraffic:
    """One sender's data frames: by default of any rate, and any length that fits a scene's."""

    def __init__(
        self,
        config: Config,
        user: int,
        rate_mbps: float | None = None,
        length_bytes: int | None = None,
    ) -> None:
        if rate_mbps is not None and rate_mbps not in _LEGACY_FORMATS:
            known = ", ".join(f"{rate:g}" for rate in sorted(_LEGACY_FORMATS))
            raise InputError(f"rate_mbps is {rate_mbps}; it must be one of {known}")
        if length_bytes is not None and length_bytes < SHORTEST_DATA_BYTES:
            raise InputError(f"length_bytes is {length_bytes}; the least is {SHORTEST_DATA_BYTES}")
        self._formats = FORMATS if rate_mbps is None else (_LEGACY_FORMATS[rate_mbps],)
        self._length_bytes = length_bytes
        address = next((entry.address for entry in config.users if entry.id == user), None)
        self._address = address if address and address != ANY_ADDRESS else made_up_address(user)
        self._room_samples = config.waveform.frame_samples

    def draw(self, rng: np.random.Generator, count: int) -> tuple[int, bytes, Samples, Samples]:
        """Its frame number `count`: the sequence number, the MAC frame, symbols and samples."""
        form, seed = self._formats[rng.integers(len(self._formats))], int(rng.integers(*_SEEDS))
        symbols = (self._room_samples - form.data_at) // form.symbol_samples
        # Three bytes hold the service field and the tail.
        most = min(symbols * form.mode.data_bits // 8 - 3, _LONGEST_DATA_BYTES)
        # Evenly on a log scale, since most frames on the air are short.
        length = round(SHORTEST_DATA_BYTES * (most / SHORTEST_DATA_BYTES) ** rng.random())
        if self._length_bytes is not None:
            length = min(self._length_bytes, most)
        body = rng.bytes(length - SHORTEST_DATA_BYTES)
        frame = data_frame(self._address, count, body)
        spectra = data_spectra(replace(form, length_bytes=len(frame)), scramble(frame, seed))
        sent = spectra[:, form.mode.carriers.data].ravel()
        return count % _SEQUENCE_NUMBERS, frame, sent, frame_signal(form, frame, seed)


@dataclass(frozen=True)
class Transmission:
    """A signal of mean power 1, which may be a recorded one, and how it is to arrive."""

    start: int
    signal: Samples
    doa_deg: float = 90.0
    snr_db: float = 20.0
    cfo: float = 0.0
    clock_ppm: float = 0.0


def on_air(
    config: Config,
    transmissions: Sequence[Transmission],
    channel: Channel,
    seed: int | Sequence[int],
    tail_samples: int = 500,
) -> Samples:
    """[instant, antenna], in noise of power 1. Each transmission gets a channel of its own."""
    rng = np.random.default_rng(seed)
    end = max(each.start + each.signal.size for each in transmissions) + tail_samples
    samples = complex_normal(rng, (end, config.array.antennas))
    for index, each in enumerate(transmissions):
        paths = channel.draw(rng, config, Place(index, each.doa_deg, config.taps - 1))
        first_tap, filters = delay_filters(paths.delay_samples)
        taps = filters @ paths.gains.sum(axis=0) * 10 ** (each.snr_db / 20)
        signal = resample(each.signal, each.clock_ppm) if each.clock_ppm else each.signal
        step = math.tau * each.cfo / config.waveform.fft_size
        turns = phasors(step * np.arange(signal.size, dtype=np.float64))
        signal = np.pad(np.multiply(signal, turns), len(taps) - 1)
        arrived = sliding_window_view(signal, len(taps))[:, ::-1].copy() @ taps
        first = each.start + first_tap
        there = samples[max(first, 0) : first + len(arrived)]
        there += arrived[max(-first, 0) :][: len(there)]
    return samples
