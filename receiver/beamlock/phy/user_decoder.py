"""One user's equalized frame, through tracking and decoding, to its packet."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Flags, Floats, Samples
from beamlock.phy import tracking
from beamlock.phy.constellation import nearest_points
from beamlock.phy.equalized import Equalized
from beamlock.phy.grid import Allocation, ResourceGrid
from beamlock.phy.link_margin import LinkMargin
from beamlock.phy.packet_reader import Contents, PacketReader
from beamlock.phy.soft_bits import BitFormat
from beamlock.phy.statistics import median
from beamlock.phy.tracker import USUAL, Oscillators, Tracker
from beamlock.results import UserResult

# Random symbols lie √(2/3) half spacings from the nearest point, rms. Sent ones lie nearer.
_RANDOM_EVM = 0.9 * math.sqrt(2 / 3)
# In half spacings. Gaussian noise of this size makes one symbol in 30 million wrong.
_CLEAN_EVM = 0.25
# And of this size, one bit in 5,000.
_MENDABLE_EVM = 0.4
# So many give 21 trials, of which a wrong one passes the CRC once in 200 million packets.
_OUTLIERS = 6
# A block counts for less if its misfit is this many times the median block's.
_SPOILT_BLOCK = 2.0
# Data lie no further from their nearest points than pilots do from theirs. This is the room for
# chance, with at least so many pilots to judge by, and for carriers that fade differently.
_FOREIGN_ERROR, _LEAST_PILOTS = 2.5, 24
# In half spacings: so near, and the symbols are of that constellation.
_PLAIN_EVM = 0.55
# Equalized symbols are unbiased, so pilots whose gain is further from 1 have met a fault.
_MOST_GAIN_ERROR = 0.1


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
    is_senders_fault: bool = False
    """The signal arrived well, and is not what the user was to send. No remedy can mend that."""


class DecodedUser(NamedTuple):
    """One user's frame, before and after tracking and decoding."""

    equalized: Equalized
    decoded: Decoded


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

    def __call__(self, equalized: Equalized, oscillators: Oscillators = USUAL) -> Decoded:
        track = self._track(equalized.symbols, equalized.noise_variance, equalized.cfo, oscillators)
        trust = _block_trust(track.misfits)
        decoded = Decoded(
            *track, *self._read_packet(track.symbols, track.carriers[tracking.WEIGHT], trust)
        )
        if decoded.contents is None:
            # A code mends whatever such a frame can hold, so this one is of another code.
            is_clean = trust is None and self.margin.has_code
            is_clean &= decoded.evm < _MENDABLE_EVM * self._track.step
            decoded.is_senders_fault = is_clean or self._is_other_modulation(equalized, decoded)
        return decoded

    def _is_other_modulation(self, equalized: Equalized, decoded: Decoded) -> bool:
        # The median, so that a tone on a few carriers has no say.
        error = median(decoded.carriers[tracking.ERROR, : self._active][self._has_data])
        foretold = median(equalized.noise_variance[self._has_data])
        if foretold > self._track.step**2:  # Noise hides any difference.
            return False
        is_off_grid = error > _FOREIGN_ERROR * foretold
        if is_off_grid and self._is_further_off_than_pilots(equalized, decoded):
            return True
        for other in self._other_trackers:
            # A smaller constellation, if turned, may lie on the user's own.
            is_smaller = other.step > self._track.step
            if is_smaller or is_off_grid:
                evm = other(equalized.symbols, equalized.noise_variance, equalized.cfo).evm
                ratio = (evm / (decoded.evm + 1e-20)) ** 2
                is_as_near = ratio < (_FOREIGN_ERROR if is_smaller else 1 / _FOREIGN_ERROR)
                if is_as_near and evm < _PLAIN_EVM * other.step:
                    return True
        return False

    def _is_further_off_than_pilots(self, equalized: Equalized, decoded: Decoded) -> bool:
        """False too if the pilots are too few, or too far off, to tell."""
        pilots, is_data = self._track.pattern.pilots, self.allocation.is_data[1:]
        spare = np.count_nonzero(pilots) - len(pilots)
        if spare < _LEAST_PILOTS:
            return False
        # Wrong decisions may have misled the tracker: in each block's phase, and in the gain.
        seen, energy = decoded.symbols * (pilots != 0), np.vdot(pilots, pilots).real
        turns = np.vecdot(pilots, seen)
        gain = np.abs(turns).sum() / energy
        pilot_error = float(np.vdot(seen, seen).real - gain**2 * energy) / spare
        untracked = np.linalg.norm(equalized.symbols[self.allocation.known[1:] != 0])
        if not abs(gain * untracked / np.linalg.norm(seen) - 1) < _MOST_GAIN_ERROR:
            return False
        data = decoded.symbols[:, : self._active] * (turns.conj() / np.abs(turns) / gain)[:, None]
        errors = np.abs(data - nearest_points(data, self.allocation.bits_per_symbol)) ** 2 * is_data
        by_carrier = errors.sum(axis=0)[self._has_data] / is_data.sum(axis=0)[self._has_data]
        return bool(median(by_carrier) > _FOREIGN_ERROR * pilot_error)

    @cached_property
    def _has_data(self) -> Flags:
        """[carrier]"""
        return np.asarray(self.allocation.is_data.any(axis=0))

    @cached_property
    def _other_trackers(self) -> list[Tracker]:
        others = [bits for bits in (2, 4, 6, 8) if bits != self.allocation.bits_per_symbol]
        return [Tracker(self._grid, replace(self.allocation, bits_per_symbol=b)) for b in others]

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

    def sent(self, decoded: Decoded) -> tuple[Samples, Floats]:
        """The best guess at all blocks, training included, turned as they arrived.

        Returns the means, [block, active carrier], and their variances summed over the blocks.
        """
        if passed := bool(decoded.contents):
            means = self._track.pattern.pilots.copy()
            variances = np.zeros(means.shape, np.float32)
        elif decoded.is_senders_fault:  # Its symbols as they are beat any decision.
            is_data = self._track.pattern.is_data
            means, variances = self._track.pattern.pilots + decoded.symbols * is_data, 0 * is_data
        else:
            means, variances = self._track.decisions(decoded.symbols, decoded.carriers)
        if not decoded.is_senders_fault:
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


def _block_trust(misfits: Floats) -> Floats | None:
    """[block], at most 1; or None if no block stands out."""
    ordered = sorted(misfits.tolist())
    most = _SPOILT_BLOCK * ordered[len(ordered) // 2]
    if not ordered[-1] > most > 0:
        return None
    # Squared, since the nearest point is nearer than the right one where errors are large.
    trust: Floats = np.minimum(np.float32(most) / misfits, 1) ** 2
    return trust
