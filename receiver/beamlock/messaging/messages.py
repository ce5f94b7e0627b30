"""The messages that leave the receiver, and their two encodings."""

from typing import TYPE_CHECKING, Literal, TypeAlias

import msgspec

if TYPE_CHECKING:
    from beamlock.dtypes import Samples

VERSION = 1

State = Literal["searching", "receiving", "disconnected", "ended"]


class _Header(msgspec.Struct, kw_only=True, tag_field="type"):
    """The fields of every message."""

    v: int = VERSION
    seq: int = 0
    """Counts from 0 on each topic."""

    @property
    def topic(self) -> str:
        return f"{self.__struct_config__.tag}/"


class _AboutUser(_Header, kw_only=True):
    """The fields of every message about one user in one frame."""

    user: int
    frame: int = 0
    sample: int

    @property
    def topic(self) -> str:
        return f"{self.__struct_config__.tag}/{self.user}/"


class Packet(_AboutUser, kw_only=True, tag="data"):
    """A packet that passed its CRC."""

    sequence: int | None
    """None for an 802.11 frame that carries none."""
    payload: bytes = b""


class Telemetry(_AboutUser, kw_only=True, tag="telemetry"):
    """One user heard in one frame. Unknown values are None; CFOs are in carrier spacings."""

    cfo: float | None
    cfo_hz: float | None
    training_cfo: float | None
    doa_deg: float | None
    spread_deg: float | None
    snr_db: float | None
    sinr_db: float | None = None
    evm: float | None
    crc_ok: bool
    group: int | None = None
    clipped: float | None = None
    time_ns: int | None = None
    """The radio's time of `sample`."""
    elevation_deg: float | None = None
    arrival: float | None = None
    direct_doa_deg: float | None = None
    direct_elevation_deg: float | None = None
    side_uncertain: bool | None = None
    rate_mbps: float | None = None
    mcs: int | None = None


class Symbols(_AboutUser, kw_only=True, tag="symbols"):
    """A user's equalized data symbols."""

    payload: bytes = b""

    @property
    def symbols(self) -> "Samples":
        import numpy as np

        return np.frombuffer(self.payload, "<c8")


class Channel(_AboutUser, kw_only=True, tag="channel"):
    """A user's channel on every active carrier and antenna."""

    carriers: int
    antennas: int
    noise_power: float | None
    payload: bytes = b""

    @property
    def response(self) -> "Samples":
        """[active carrier, antenna]"""
        import numpy as np

        return np.frombuffer(self.payload, "<c8").reshape(self.carriers, self.antennas)


class Status(_Header, kw_only=True, tag="status"):
    """The receiver's state. Counters run from start-up."""

    state: State
    samples: int = 0
    samples_lost: int = 0
    samples_skipped: int = 0
    gaps: int = 0
    restarts: int = 0
    frames: int = 0
    frames_dropped: int = 0
    frames_failed: int = 0
    frames_cut: int = 0
    frames_empty: int = 0
    frames_ignored: dict[str, int] = {}
    """802.11 frames that were found but not reported, by kind."""
    frames_clipped: int = 0
    searches_failed: int = 0
    remedies_failed: int = 0
    retries_skipped: int = 0
    remedies: dict[str, dict[str, int]] = {}
    """For each kind of further attempt: how often it was `tried`, and the packets that it `won`."""
    packets: int = 0
    crc_failures: int = 0
    bad_messages: int = 0
    overflows: int = 0
    timeouts: int = 0
    reopens: int = 0
    workers_replaced: int = 0
    subscriber_overflows: int = 0
    log_errors: int = 0
    load: float = 0.0
    """Since the last status: the busier of the workers and the scheduler, with 1 for always."""
    lag_s: float = 0.0
    """How much of the stream has been received and not yet published."""
    seconds: dict[str, float] = {}
    """Processor time spent to read, find, decode and publish."""
    uptime_s: float = 0.0
    workers: int = 0
    users: tuple[int, ...] = ()
    sample_rate_hz: float | None = None
    calibrated: bool = False
    """By a file, or, where there is a reference user, by that since the last restart."""
    calibration_age_s: float | None = None
    """In the stream's time, since the reference user last calibrated the array."""
    phase_jumps: int = 0
    reloads: int = 0
    reloads_refused: int = 0
    sent: dict[str, int] = {}


class Scope(_Header, kw_only=True, tag="scope"):
    """A snapshot of the signal, for displays. It is made only while someone asks for `scope/`."""

    levels_dbfs: list[float | None]
    angles_deg: list[float] | None
    spectrum_db: list[float] | None
    constellations: dict[int, list[float]]
    """For each user heard, some symbols as re, im, re, im, …"""
    elevations_deg: list[float] | None = None
    """With these, `spectrum_db` holds one row of `angles_deg` for each."""


Result: TypeAlias = Packet | Telemetry | Symbols | Channel
Message: TypeAlias = Packet | Telemetry | Symbols | Channel | Status | Scope
_WithPayload: TypeAlias = Packet | Symbols | Channel

_encoder = msgspec.json.Encoder()
_decoder: "msgspec.json.Decoder[Message]" = msgspec.json.Decoder(Message)


def to_lines(messages: list[Message]) -> bytes:
    """JSON Lines, with any payload in base64 and NaN as null."""
    return _encoder.encode_lines(messages)


def to_parts(message: Message) -> list[bytes]:
    """The topic, the JSON header and any payload."""
    topic = message.topic.encode()
    if not isinstance(message, _WithPayload):
        return [topic, _encoder.encode(message)]
    header = {"type": message.__struct_config__.tag, **msgspec.structs.asdict(message)}
    payload = header.pop("payload")
    return [topic, _encoder.encode(header), payload]


def from_parts(parts: list[bytes]) -> Message:
    """The inverse of `to_parts`. Raises ValueError for anything else."""
    if len(parts) < 2:
        raise ValueError("a message has a topic and a header")
    try:
        message = _decoder.decode(parts[1])
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    if message.v != VERSION:
        raise ValueError(f"the message has version {message.v}, not {VERSION}")
    if len(parts) != 2 + isinstance(message, _WithPayload):
        raise ValueError(f"a message on {message.topic} cannot have {len(parts)} parts")
    if isinstance(message, _WithPayload):
        message.payload = parts[2]
    if isinstance(message, Symbols) and len(message.payload) % 8:
        raise ValueError("the symbols are not whole complex64 values")
    if isinstance(message, Channel) and len(parts[2]) != 8 * message.carriers * message.antennas:
        raise ValueError("the channel is not one complex64 value for each carrier and antenna")
    return message
