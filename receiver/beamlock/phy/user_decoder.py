"""One user's equalized frame, through tracking and decoding, to its packet."""

import math
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy import tracking
from beamlock.phy.equalized import Equalized
from beamlock.phy.grid import Allocation, ResourceGrid
from beamlock.phy.link_margin import LinkMargin
from beamlock.phy.packet_reader import Contents, PacketReader
from beamlock.phy.soft_bits import BitFormat
from beamlock.phy.tracker import Tracker
from beamlock.results import UserResult

# Random symbols lie √(2/3) half spacings from the nearest point, rms. Sent ones lie nearer.
_RANDOM_EVM = 0.9 * math.sqrt(2 / 3)
# In half spacings. Gaussian noise of this size makes one symbol in 30 million wrong.
_CLEAN_EVM = 0.25
# So many give 21 trials, of which a wrong one passes the CRC once in 200 million packets.
_OUTLIERS = 6


@dataclass(slots=True)
class Decoded:
    """The fields of a `Track`, and the packet read from it."""

    symbols: Samples
    carriers: Floats
    misfits: Floats
    path: Doubles
    cfo: float
    evm: float
    error_power: float
    packet: bytes
    """The likeliest bytes, right or wrong."""
    contents: Contents | None
    """Sequence number and payload, if the CRC passed."""


class UserDecoder:
    """Tracks and decodes the frames of one user of a grid."""

    def __init__(
        self, grid: ResourceGrid, user: Allocation, user_id: int, packet_format: BitFormat
    ) -> None:
        self._grid, self._active, self.allocation = grid, grid.carriers.size, user
        self.id = user_id
        self.margin = LinkMargin(packet_format.code, user.bits_per_symbol)
        self._track = Tracker(grid, user)
        self._read_packet = PacketReader(self._track.pattern.is_data, packet_format)

    def __call__(self, equalized: Equalized) -> Decoded:
        track = self._track(equalized.symbols, equalized.noise_variance, equalized.cfo)
        return Decoded(*track, *self._read_packet(track.symbols, track.carriers[tracking.WEIGHT]))

    def shows_constellation(self, decoded: Decoded, margin: float = 1.0) -> bool:
        """Whether the symbols lie clearly nearer to the points than random ones would."""
        return margin * decoded.evm < _RANDOM_EVM * self._track.step

    def looks_clean(self, decoded: Decoded) -> bool:
        """Whether the symbols lie so near the points that noise cannot have made one wrong."""
        return decoded.evm < _CLEAN_EVM * self._track.step

    def mended(self, decoded: Decoded) -> Decoded | None:
        """With the packet that passes once one or two outliers are taken for their neighbours."""
        step, is_data = self._track.step, self._track.pattern.is_data.repeat(2, axis=1) > 0
        values = decoded.symbols.view(np.float32)
        offsets = (values % (2 * step) - step) * is_data
        outliers = np.argsort(np.abs(offsets), axis=None)[::-1][:_OUTLIERS].tolist()
        for chosen in map(list, chain(combinations(outliers, 1), combinations(outliers, 2))):
            moved = values.copy()
            moved.flat[chosen] += 2 * step * np.sign(offsets.flat[chosen])
            weights = decoded.carriers[tracking.WEIGHT]
            packet, contents = self._read_packet(moved.view(np.complex64), weights)
            if contents:
                return replace(decoded, packet=packet, contents=contents)
        return None

    def sent(self, decoded: Decoded, caution: float = 1.0) -> tuple[Samples, Floats]:
        """The best guess at all blocks, training included, turned as they arrived.

        Returns the means, [block, active carrier], and their variances summed over the blocks.
        `caution` takes the noise on the symbols to be so many times higher than it seems.
        """
        if passed := bool(decoded.contents):
            means = self._track.pattern.pilots.copy()
            variances = np.zeros(means.shape, np.float32)
        else:
            carriers = decoded.carriers.copy()
            carriers[tracking.WEIGHT] /= caution
            means, variances = self._track.decisions(decoded.symbols, carriers)
        self._read_packet.improve(decoded.packet, means, variances, passed=passed)
        tracking.rotate(means, decoded.carriers, decoded.path)
        blocks = np.vstack([self.allocation.known[0], means[:, : self._active]])
        return blocks, variances.sum(axis=0)[: self._active]

    def result(self, equalized: Equalized, decoded: Decoded, with_symbols: bool) -> UserResult:
        sequence, payload = decoded.contents or (None, None)
        data = decoded.symbols[self._track.pattern.is_data > 0] if with_symbols else None
        return UserResult(
            user=equalized.user,
            cfo=decoded.cfo,
            training_cfo=equalized.cfo,
            doa_deg=equalized.doa_deg,
            elevation_deg=equalized.elevation_deg,
            spread_deg=equalized.spread_deg,
            snr_db=equalized.snr_db,
            sinr_db=-10 * math.log10(decoded.error_power),
            evm=decoded.evm,
            sequence=sequence,
            payload=payload,
            symbols=data,
            group=equalized.group,
            array_fit=equalized.array_fit,
            side_uncertain=equalized.side_uncertain,
            signature=equalized.signature,
        )
