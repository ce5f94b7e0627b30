"""Channels that change within a frame, followed from block to block.

Each block is detected with the predicted taps, and its decisions update them.
"""

from dataclasses import replace

import numpy as np

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy.channel_fit import ChannelFit, Guesses, cfo_rotations
from beamlock.phy.constellation import half_spacing, nearest_points
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.kalman import Trend, predict, update
from beamlock.phy.user_decoder import DecodedUser
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# Random symbols have an EVM of 0.82 half spacings. A user who stays near that for so many blocks
# is lost, and does not come back.
_LOST_EVM, _LOST_BLOCKS = 0.8, 3
# The filter is tuned for a Doppler spread that turns a path this far in a block. At half as much
# again, the second block's decisions are already wrong.
_TURN_RAD = 0.3
# Decisions are right in most places, and so tell this much less than a training block.
_DECISION_NOISE = 2.0
# A delay or direction that is empty in the training block may still come to hold this share.
_LEAST_SHARE = 0.03
# A block is decided again through its updated channel, unless that changes few decisions.
_ROUNDS, _SETTLED_SHARE = 2, 0.02
# Undoing a smaller gain would only blow up a carrier that holds nothing.
_LEAST_GAIN = 0.02


def _follow(state: AlignedFrame, rows: list[int]) -> AlignedFrame:
    followed = _followed_symbols(state, rows)
    if followed is None:
        return state
    users = state.attempt.users.copy()
    for row in state.failed_rows:
        again = replace(
            users[row].equalized, symbols=followed[0][row], noise_variance=followed[1][row]
        )
        decoded = state.receiver.fitter.decoder_of(users[row])(again)
        if row in rows or decoded.contents:
            users[row] = DecodedUser(again, decoded)
    garbled = tuple(row for row in rows if row in state.garbled_rows)
    return replace(state.refined(replace(state.attempt, users=users)), followed_rows=garbled)


def _followed_symbols(state: AlignedFrame, rows: list[int]) -> tuple[Samples, Floats] | None:
    """Unbiased symbols, [user, data block, carrier], and their variances, [user, carrier].

    None if it loses all the users in `rows`.
    """
    grid, fitter, users = state.receiver.grid, state.receiver.fitter, state.attempt.users
    allocations = [fitter.decoder_of(user).allocation for user in users]
    known = np.array([each.known for each in allocations])
    is_data = np.array([each.is_data for each in allocations])
    steps = np.array([half_spacing(each.bits_per_symbol) for each in allocations])
    cfos, blocks = np.array([user.equalized.cfo for user in users]), grid.cut(state.samples)
    guesses = Guesses(known[:, :1], np.zeros(known[:, 0].shape, np.float32), cfos)
    first = ChannelFit(grid, blocks[:1], [fitter.delay_basis] * len(users), guesses).converge()
    taps, link = _TapFilter(fitter.delay_basis, first), _Link(grid, cfos)
    symbols, variances = np.empty_like(known), np.zeros(known[:, 0].shape, np.float32)
    lost_blocks = np.zeros(len(users))

    def decide(seen: Samples, index: int) -> Samples:
        pairs = zip(seen, allocations, strict=True)
        points = [nearest_points(own, each.bits_per_symbol) for own, each in pairs]
        return np.where(is_data[:, index], points, known[:, index])

    for index in range(1, len(blocks)):
        noise_power = first.noise_power + taps.predict(grid.times[index] - grid.times[index - 1])
        block, channels = (blocks[index] - first.dc).T, taps.channels
        weights, variance = link.combiners(channels, noise_power)
        turns = np.exp(1j * grid.turn_per_cfo * grid.times[index] * cfos).astype("F")[:, None]
        seen = np.sum(weights * link.spectra(block), axis=1) / turns
        sent = decide(seen, index)
        evms = np.sqrt(np.mean(np.abs(seen - sent) ** 2, axis=1))
        for _ in range(_ROUNDS):
            left = link.spectra(block - link.signal(sent * turns, channels))
            change = taps.update(left * (sent * turns).conj()[:, None])
            # With everyone's decisions cancelled, and through the channel as it is now known.
            seen = sent + np.sum(weights * (left / turns[:, None] - change * sent[:, None]), axis=1)
            sent, before = decide(seen, index), sent
            if np.mean(sent != before) < _SETTLED_SHARE or lost_blocks[rows].min():
                break
        symbols[:, index] = seen * turns
        variances += variance / (len(blocks) - 1)
        lost_blocks = (lost_blocks + 1) * (evms > _LOST_EVM * steps)
        if lost_blocks[rows].min() >= _LOST_BLOCKS:
            return None
    return symbols[:, 1:], variances


class _Link:
    """A block, [antenna, instant], is Σₖ E(φₖ)·Fᴴ·diag(xₖ)·Hₖ, with H[user, antenna, carrier]."""

    def __init__(self, grid: ResourceGrid, cfos: Doubles) -> None:
        self._grid, self._rotations = grid, cfo_rotations(cfos, grid.fft_size)[:, None]
        self._derotations = self._rotations.conj() * np.float32(grid.carriers.size**0.5)

    def signal(self, symbols: Samples, channels: Samples) -> Samples:
        blocks = self._grid.to_time(symbols[:, None] * channels)
        signal: Samples = np.sum(blocks * self._rotations, axis=0)
        return signal

    def spectra(self, block: Samples) -> Samples:
        """As each user sees it: [user, antenna, carrier]."""
        spectra = np.fft.fft(block * self._derotations, norm="forward").astype("F", copy=False)
        return spectra.take(self._grid.bins, axis=2)

    def combiners(self, channels: Samples, noise_power: float) -> tuple[Samples, Floats]:
        """Unbiased LMMSE weights, like `channels`, and the variances that they leave.

        Channels change slowly by carrier, so these null the other users wherever their CFOs lie.
        """
        by_carrier = np.ascontiguousarray(channels.transpose(2, 0, 1))
        matched = by_carrier.conj()
        noise = noise_power * self._grid.carriers.size / self._grid.fft_size
        loading = np.eye(len(channels), dtype=np.float32) * np.float32(noise)
        inverses = np.linalg.inv(matched @ by_carrier.swapaxes(1, 2) + loading)
        gains = np.maximum(1 - np.einsum("skk->sk", inverses).real * np.float32(noise), _LEAST_GAIN)
        weights = (inverses / gains[..., None]) @ matched
        return weights.transpose(1, 2, 0), (1 / gains - 1).T


class _TapFilter:
    """A Kalman filter of value and rate for each [user, spatial eigenvector, delay dimension].

    The priors are the moments of Clarke's spectrum, ω²/2 for the rate and 3ω⁴/8 for its change,
    times the power that the training block shows there. So empty places gather no noise.
    """

    def __init__(self, basis: Samples, first: ChannelFit) -> None:
        taps = first.taps.swapaxes(1, 2)
        self._directions, singular, _ = np.linalg.svd(taps, full_matrices=False)
        strengths = singular**2
        self._to_directions = self._directions.conj().swapaxes(1, 2)
        self._to_carriers, self._to_delays = np.ascontiguousarray(basis.T), basis.conj()
        self._noise = noise = _DECISION_NOISE * first.noise_power
        strengths = np.maximum(strengths - noise * basis.shape[1], noise * _LEAST_SHARE)[..., None]
        taps = self._to_directions @ taps
        profile = np.sum(np.abs(taps) ** 2 * strengths, axis=1, keepdims=True)
        profile = profile / profile.sum(axis=2, keepdims=True) + _LEAST_SHARE / basis.shape[1]
        power = profile * strengths
        gain = power / (power + noise)
        self._trend = Trend(
            gain * taps, 0 * taps, gain * noise, 0 * power, _TURN_RAD**2 / 2 * power
        )
        # The rate's change keeps its sign for about 1/ω blocks, so it counts that many times over.
        self._wander = 3 / 8 * _TURN_RAD**3 * power

    @property
    def channels(self) -> Samples:
        """[user, antenna, carrier]"""
        return self._on_carriers(self._trend.value)

    def predict(self, blocks: float) -> float:
        """Go on by so many. Returns the power that the error adds at one antenna."""
        self._trend = self._predicted = predict(self._trend, float(blocks), 0.0, self._wander)
        return float(self._trend.variance.sum() / len(self._to_delays) / self._directions.shape[1])

    def update(self, surprise: Samples) -> Samples:
        """From what a block shows beyond the predicted channels, to how they change."""
        self._trend = update(
            self._predicted, self._to_directions @ (surprise @ self._to_delays), self._noise
        )
        return self._on_carriers(self._trend.value - self._predicted.value)

    def _on_carriers(self, taps: Samples) -> Samples:
        channels: Samples = self._directions @ taps @ self._to_carriers
        return channels


FOLLOW_DOPPLER = Remedy(
    "doppler", 6, lambda state: state.moving_rows or None, _follow, most_tries=1
)
