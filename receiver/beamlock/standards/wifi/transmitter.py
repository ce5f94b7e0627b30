"""802.11 data frames, for the simulator. No radio is given them to send."""

from dataclasses import replace

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.standards.description import TrafficFrame
from beamlock.standards.wifi.addresses import ANY_ADDRESS, made_up_address
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.encoding import data_spectra, encode, scramble
from beamlock.standards.wifi.ppdu.headers import Header
from beamlock.standards.wifi.ppdu.modes import HT_MODES, LEGACY_MODES
from beamlock_drivers.source import InputError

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


def data_frame(address: str, sequence: int, body: bytes) -> bytes:
    """A broadcast MAC frame from `address`, `SHORTEST_DATA_BYTES` longer than its `body`."""
    sender = bytes.fromhex(address.replace(":", ""))
    control = (sequence % _SEQUENCE_NUMBERS << 4).to_bytes(2, "little")
    return mac.with_checksum(b"\x08\0\0\0" + _BROADCAST + sender + sender + control + body)


def frame_signal(form: Header, psdu: bytes, seed: int = 1) -> Samples:
    """`psdu` at the rate of `form`, whatever length that names."""
    return encode(replace(form, length_bytes=len(psdu)), psdu, seed=seed)


class WifiTraffic:
    """One sender's data frames: by default of any rate, and any length within `room_samples`."""

    def __init__(
        self,
        config: Config,
        user: int,
        room_samples: int,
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
        self._room_samples = room_samples

    def draw(self, rng: np.random.Generator, count: int) -> TrafficFrame:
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
        return TrafficFrame(count % _SEQUENCE_NUMBERS, frame, sent, frame_signal(form, frame, seed))
