"""What the rest of the program may ask about a standard.

A description loads neither NumPy nor Numba until it is asked for something that needs them, so that
`--help` and a subscriber start quickly.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

from beamlock.config import Config

if TYPE_CHECKING:
    from numpy.random import Generator

    from beamlock.dtypes import Indices, Samples
    from beamlock.standards.native.methods.method import Equalizer
    from beamlock.standards.standard import Standard

Keys = Mapping[str, tuple[str, ...]]
"""Configuration keys, by their table."""


class TrafficFrame(NamedTuple):
    """One user's frame, with what a receiver should make of it."""

    sequence: int
    payload: bytes
    symbols: "Samples"
    """The data symbols, in the order sent."""
    samples: "Samples"
    """At mean power 1."""


class Traffic(Protocol):
    """One user's transmitter, fed with random payloads."""

    def draw(self, rng: "Generator", count: int) -> TrafficFrame:
        """The frame that it sends after `count` others."""


class Description(ABC):
    """All that one standard alone knows. Nothing outside its folder compares with its name."""

    schema: ClassVar[type[Config]] = Config
    """A standard that brings new keys declares them in a subclass."""
    own_keys: ClassVar[Keys] = {}
    """Those of `Config` that the other standards refuse."""
    fixed_keys: ClassVar[Keys] = {}
    """Those that it refuses, because the standard or each frame decides them."""
    sender_settings: ClassVar[tuple[str, ...]] = ()
    """What `traffic` takes beyond the configuration."""
    has_configured_frame = False
    """Whether the waveform's frame keys lay out each frame, as `native.layout` reads them."""
    senders_take_turns = False
    """Whether a sender waits until the air is free."""
    has_pcap_form = False
    """Whether its packets are MAC frames, as a radiotap capture holds them."""
    example_snr_db = 10.0
    """At which an array of eight antennas decodes its usual frames."""
    signal_advice = "check the channel's centre and width"
    """For a user whose signal is on the air, but yields no frame."""

    def settle(self, config: Config) -> Config:
        """Check the keys that depend on the standard, and fill in what it fixes."""
        return config

    def cautions(self, config: Config) -> Iterator[str]:
        """A sentence for each setting that is legal but cannot work well."""
        return iter(())

    @abstractmethod
    def example(self, users: int) -> dict[str, Any]:
        """The tables `waveform` and `users` of a set-up that works."""

    @abstractmethod
    def receiver(self, config: Config, equalizer: "Equalizer | None" = None) -> "Standard":
        """An `equalizer` takes the place of `sync.method`."""

    @abstractmethod
    def traffic(self, config: Config, user: int, **settings: Any) -> Traffic:
        """The transmitter of the user with that id, who need not be configured."""

    @abstractmethod
    def frame_samples(self, config: Config) -> int:
        """A frame's length, or a typical one where they differ. `traffic` sends none longer."""

    @abstractmethod
    def frame_contents(self, config: Config) -> tuple[int, int]:
        """The payload bytes and the data symbols of one user in such a frame."""

    @abstractmethod
    def carriers(self, config: Config, count: int) -> "Indices":
        """The signed numbers of the carriers in a published channel that has `count` of them."""

    def for_any_sender(self, config: Config) -> Config | None:
        """The set-up that reports every sender as user 0, if packets name their senders."""
        return None

    def address_of(self, packet: bytes) -> str | None:
        """The value of `users.address` under which this packet is reported."""
        return None

    def frame_blocks(self, config: Config) -> int:
        """The OFDM blocks in `frame_samples`, training included."""
        return self.frame_samples(config) // config.waveform.block_samples
