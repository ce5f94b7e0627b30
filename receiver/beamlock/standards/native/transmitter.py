"""One user's frames."""

import numpy as np
from msgspec.structs import replace

from beamlock.config import Config, ConfigError, User
from beamlock.config.schema import Modulation
from beamlock.dtypes import Indices, Samples
from beamlock.phy.constellation import modulate
from beamlock.standards.description import TrafficFrame
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.packet import PacketFormat


class Transmitter:
    """Builds the frames of the configured user with the id `user`."""

    def __init__(self, config: Config, user: int) -> None:
        if (standard := config.waveform.standard) != "beamlock":
            raise ConfigError(f'waveform.standard = "{standard}" is only received, and never sent')
        users = {entry.id: entry for entry in config.users}
        if user not in users:
            raise ConfigError(f"no entry of users has id {user}; the ids are {sorted(users)}")
        self._layout = layout = Layout(config.waveform)
        self._format = PacketFormat(layout, users[user])
        shape = (1 + config.waveform.data_blocks, layout.carriers.size)
        self._known = np.zeros(shape, np.complex64)
        self._known[0] = layout.training(user)
        self._known[1:, layout.pilot_positions] = layout.pilots(user)

    @property
    def carriers(self) -> Indices:
        """The active carriers' signed numbers, ascending."""
        return self._layout.carriers.copy()

    @property
    def payload_bytes(self) -> int:
        """The longest payload that one frame holds."""
        return self._format.payload_bytes

    def training(self) -> Samples:
        """The training symbols, one for each of `carriers`."""
        training: Samples = self._known[0].copy()
        return training

    def symbols(self, payload: bytes, sequence: int = 0) -> Samples:
        """The data symbols of a frame, in the order sent."""
        bits = self._format.frame_bits(self._format.pack(payload, sequence))
        return modulate(bits, self._format.bits_per_symbol)

    def frame(self, payload: bytes, sequence: int = 0) -> Samples:
        """The samples of a frame, prefixes included, at mean power 1."""
        waveform = self._layout.waveform
        grid = self._known.copy()
        data = self.symbols(payload, sequence)
        grid[1:, self._layout.data_positions] = data.reshape(waveform.data_blocks, -1)
        instants = np.arange(-waveform.cyclic_prefix, waveform.fft_size) % waveform.fft_size
        return self._layout.to_time(grid)[:, instants].ravel()


class NativeTraffic:
    """A user's frames, each full of random bytes. `modulation` overrides the configured one."""

    def __init__(self, config: Config, user: int, modulation: Modulation | None = None) -> None:
        own = next((entry for entry in config.users if entry.id == user), User(user))
        own = replace(own, modulation=modulation or own.modulation)
        self._transmitter = Transmitter(replace(config, users=(own,)), user)

    def draw(self, rng: np.random.Generator, count: int) -> TrafficFrame:
        sequence, payload = count % 65536, rng.bytes(self._transmitter.payload_bytes)
        symbols = self._transmitter.symbols(payload, sequence)
        return TrafficFrame(sequence, payload, symbols, self._transmitter.frame(payload, sequence))
