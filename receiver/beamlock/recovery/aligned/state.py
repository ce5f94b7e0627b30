"""The best that has been made of a frame whose users arrived together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Self

import numpy as np

from beamlock.antennas.basis import Basis
from beamlock.dtypes import Floats, Samples
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.attempt import Attempt
from beamlock.phy.joint.receiver import JointReceiver
from beamlock.phy.statistics import median, quantile
from beamlock.phy.user_decoder import DecodedUser
from beamlock.recovery.aligned.levels import level_changes, likeliest_span
from beamlock.recovery.loop import Merit

FrameAt = Callable[[int], Samples]
"""Gives the frame, [instant, antenna] with its prefixes, moved by so many samples."""

# Chance never makes one block this much louder than another.
_LOUD_TRAINING = 2.0
# The channel's own error, and what a rough attempt leaves, do not raise the error so many times.
_UNFORESEEN_MISFIT = 3.0
# Most of a moving user's second half is this much worse than its first block, and than foretold.
_WORSE = 1.5
# Decisions help a refit a little before they would prove a user.
_LEGIBLE_MARGIN = 0.94


@dataclass(frozen=True, eq=False)
class Received:
    """A frame as it came. Remedies that mend samples start from this, not from another's guess."""

    grid: ResourceGrid
    frame_at: FrameAt
    samples: Samples

    @cached_property
    def level_span(self) -> slice | None:
        """The instants that are louder or quieter than the rest, if there are such."""
        has_change = level_changes(self.grid.cut(self.samples), self.grid.carriers.size)
        return likeliest_span(self.samples) if has_change else None


@dataclass(frozen=True, eq=False)
class AlignedFrame:
    """The recovery loop's state. A remedy makes another, and leaves this one as it is."""

    receiver: JointReceiver
    received: Received
    attempt: Attempt
    wants_symbols: bool
    """Then better symbols are worth a refit, even where no packet can be won."""
    offset_samples: int = 0
    """How far the frame has been moved from where it was found."""
    is_refined: bool = False
    """It builds on decisions, so that a new start from the training block would be a step back."""
    followed_rows: tuple[int, ...] = ()
    """The garbled users whose symbols come from channels that were followed through the frame."""
    frame_at: FrameAt | None = None
    """Takes the place of the received frame, once that has been mended."""
    gain_span: slice | None = None
    """Where a step of the gain has been undone."""
    earlier: tuple[DecodedUser, ...] = ()
    """The users who passed before the attempt began anew. No remedy may cost a packet."""

    @property
    def samples(self) -> Samples:
        return self.attempt.frame.samples

    @cached_property
    def passed(self) -> dict[int, DecodedUser]:
        """By the user's id."""
        users = (*self.earlier, *self.attempt.users)
        return {user.equalized.user: user for user in users if user.decoded.contents}

    @property
    def heard(self) -> list[DecodedUser]:
        """The users who have passed or are proven, in the grid's order."""
        proven = self.receiver.proof.proven(self.attempt).users
        users = {user.equalized.user: user for user in proven} | self.passed
        return [users[each.id] for each in self.receiver.decoders if each.id in users]

    @cached_property
    def merit(self) -> Merit:
        return merit_of(self.attempt.users)._replace(packets=len(self.passed))

    @cached_property
    def failed_rows(self) -> list[int]:
        """The users whose checksum failed, but for those whose sender is at fault."""
        return [
            row
            for row, (_, decoded) in enumerate(self.attempt.users)
            if not (decoded.contents or decoded.is_senders_fault)
        ]

    @property
    def failed(self) -> list[DecodedUser]:
        return [self.attempt.users[row] for row in self.failed_rows]

    @cached_property
    def has_hope(self) -> bool:
        """Whether more than noise stands between a user that failed and its packet."""
        return any(self.receiver.has_hope(self.attempt, row) for row in self.failed_rows)

    @cached_property
    def garbled_rows(self) -> list[int]:
        """The users who failed, with decisions no better than chance though noise is low."""
        users = self.attempt.users
        return [
            row
            for row in self.failed_rows
            if row in self.followed_rows or not self._is_legible(users[row])
        ]

    @cached_property
    def mendable_rows(self) -> list[int]:
        """The users who failed, and whom a better fit of the same model may help.

        Of the garbled ones that is all but the worst, who may be what garbles the others.
        """
        users = self.attempt.users
        worst = max(self.garbled_rows, key=lambda row: users[row].decoded.evm, default=None)
        return [row for row in self.failed_rows if row != worst and row not in self.followed_rows]

    @cached_property
    def moving_rows(self) -> list[int]:
        """The users who failed, and whose frames start well and then grow steadily worse."""
        return [row for row in self.failed_rows if _grows(self.attempt.users[row].decoded.misfits)]

    def _is_legible(self, user: DecodedUser) -> bool:
        if median(user.decoded.misfits) < _UNFORESEEN_MISFIT:
            return True
        return self.receiver.fitter.decoder_of(user).shows_constellation(
            user.decoded, _LEGIBLE_MARGIN
        )

    @property
    def is_somebody_missing(self) -> bool:
        return len(self.attempt.users) < len(self.receiver.decoders)

    @cached_property
    def failures(self) -> int:
        """Missing users count as one. So does a burst on the training, which spoils the angles."""
        count = len(self.failed_rows) + self.is_somebody_missing
        if count := min(count, len(self.receiver.decoders) - len(self.passed)):
            return count
        blocks = self.receiver.grid.cut(self.samples)
        training, other = blocks[0], blocks[len(blocks) // 2]
        return int(np.vdot(training, training).real > _LOUD_TRAINING * np.vdot(other, other).real)

    def begun(self, basis: Basis | None, move: int = 0, noise_power: float | None = None) -> Self:
        """From the training block again, in that basis and moved by so many samples."""
        offset = self.offset_samples + move
        samples = (self.frame_at or self.received.frame_at)(offset) if move else self.samples
        attempt = self.receiver.begin(samples, basis, noise_power=noise_power)
        # On the same samples, a known packet can be cancelled exactly.
        passed = {user.equalized.user: user for user in self.attempt.users if user.decoded.contents}
        for row, (equalized, decoded) in enumerate(attempt.users):
            if not (decoded.contents or move) and equalized.user in passed:
                attempt.users[row] = passed[equalized.user]
        return replace(self._anew(attempt), offset_samples=offset)

    def with_samples(self, samples: Samples, offset_samples: int = 0) -> Self:
        """From the training block again, of samples that take the place of the frame there."""

        def frame_at(offset: int) -> Samples:
            # What wraps around is prefix, or a few samples of the last block.
            return np.roll(samples, offset_samples - offset, axis=0)

        attempt = self.receiver.begin(np.ascontiguousarray(samples, np.complex64))
        fresh = self._anew(attempt)
        return replace(fresh, offset_samples=offset_samples, frame_at=frame_at, gain_span=None)

    def _anew(self, attempt: Attempt) -> Self:
        earlier = tuple(self.passed.values())
        return replace(self, attempt=attempt, is_refined=False, followed_rows=(), earlier=earlier)

    def refined(self, attempt: Attempt) -> Self:
        return replace(self, attempt=attempt, is_refined=True)


def first_attempt(receiver: JointReceiver, frame_at: FrameAt, wants_symbols: bool) -> AlignedFrame:
    """It stops where the packets should be safe, and goes on down to the noise if one was not.

    That is no remedy: a shortcut must cost no packet, however busy the daemon is.
    """
    received = Received(receiver.grid, frame_at, frame_at(0))
    attempt = receiver.begin(received.samples, precise=wants_symbols)
    state = AlignedFrame(receiver, received, attempt, wants_symbols)
    if attempt.is_rough and state.failed_rows != state.garbled_rows and state.has_hope:
        return max(state, state.begun(attempt.frame.basis), key=attrgetter("merit"))
    return state


def _grows(misfits: Floats) -> bool:
    first, early, later = misfits[0], misfits[len(misfits) // 4], misfits[len(misfits) // 2 :]
    # A step of the gain, or a burst, leaves the blocks before it alike.
    return bool(early > _WORSE**0.5 * first and quantile(later, 0.25) > _WORSE * max(first, 1))


def merit_of(users: Sequence[DecodedUser]) -> Merit:
    bits = sum(math.log2(1 + 1 / user.decoded.error_power) for user in users)
    packets = sum(user.decoded.contents is not None for user in users)
    return Merit(packets, bits if math.isfinite(bits) else 0.0)
