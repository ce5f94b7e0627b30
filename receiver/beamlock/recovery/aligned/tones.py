"""Steady tones, such as the carriers that transmitters leak, fitted and subtracted."""

import math

import numpy as np

from beamlock.dtypes import Samples
from beamlock.phy.channel_fit import Guesses, cfo_rotations
from beamlock.phy.constellation import half_spacing, nearest_points
from beamlock.phy.statistics import median
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# A carrier's error is a tone's if it exceeds the median carrier's by this many times its own
# standard deviation. The tail of a chi-square is long, so it takes more than a normal law would.
_TONE_ERROR_Z = 7.0
# Tones that raise the noise by 1 dB put at least this many times as much on one carrier.
_LOUD_TONE = 6.0
# A tone has fallen by 20 dB at so many carriers from it. The band's edges have errors of their own.
_NARROW = 3
# A line is a tone if it stands this many deviations of the noise above the spectrum's median.
_LINE_Z = 12.0
# Two for each of several senders: a pair that lies within a frame's resolution takes a third.
_MOST_TONES = 12
# Tones or users that are more alike than this count as one.
_LEAST_RCOND = 1e-3
# Each round leaves a quarter of the channel's error on carrier 0.
_FREE_ROUNDS = 2
# A DC of which carrier 0 leaves less than this share (at a CFO of 0.08) passes for the leak.
_LEAST_DC_SHARE = 0.02
# Zero padding. A parabola through the peak then places a tone within a hundredth of a bin.
_OVERSAMPLING = 4
# The leak on a user's own carrier 0 is sought this many half spacings around what the training
# says, which a wrong first channel can put out by one, in steps that leave no decision in doubt.
_LEAK_STEPS = np.linspace(-2, 2, 17)
_LEAK_TRIALS = (_LEAK_STEPS[:, None] + 1j * _LEAK_STEPS).ravel()


def _shows_tones(state: AlignedFrame) -> bool:
    """Whether the errors of a user who failed gather on a few carriers.

    Where noise explains the failures, only if so much that the tones may be what was taken for it.
    """
    for user in (
        state.attempt.users[row] for row in state.failed_rows if row not in state.garbled_rows
    ):
        allocation = state.receiver.fitter.decoder_of(user).allocation
        data = np.flatnonzero(allocation.is_data[1:].all(axis=0))
        symbols = user.decoded.symbols[:, data]
        errors = symbols - nearest_points(symbols, allocation.bits_per_symbol)
        shares = (errors.real**2 + errors.imag**2).sum(axis=0) / user.equalized.noise_variance[data]
        # In deep noise the nearest point is nearer than the right one, which lowers the median.
        typical = max(median(shares), len(symbols))
        least = 1 + _TONE_ERROR_Z / math.sqrt(len(symbols)) if state.has_hope else _LOUD_TONE
        peak = int(shares.argmax())
        # Other errors gather too, but over as many carriers as the channel takes to change.
        nearby = np.concatenate(
            [
                shares[max(peak - 2 * _NARROW, 0) : max(peak - _NARROW, 0)],
                shares[peak + _NARROW : peak + 2 * _NARROW],
            ]
        )
        is_inside = _NARROW <= peak < data.size - _NARROW
        if is_inside and shares[peak] > least * max(typical, median(nearby)):
            return True
    return False


def _cancel_tones(state: AlignedFrame, _: bool) -> AlignedFrame:
    frame, fitter, instants = (
        state.samples,
        state.receiver.fitter,
        state.receiver.grid.instants.ravel(),
    )
    guesses = fitter.guesses(state.attempt.users)
    leaks = _own_leaks(state, guesses)
    fit = fitter(frame, guesses)
    left = np.zeros_like(frame)
    residual = (fit.residual + leaks).reshape(-1, frame.shape[1])
    waves, gains = np.ones((len(frame), 1), np.complex64), residual.mean(axis=0)[None]
    while waves.shape[1] <= _MOST_TONES:
        left[instants] = residual - waves[instants] @ gains
        if (cycles := _strongest_line(left)) is None:
            break
        wave = np.exp(2j * np.pi * cycles * np.arange(len(frame)))
        waves = np.column_stack([waves, wave.astype(np.complex64)])
        gains = np.linalg.lstsq(waves[instants], residual, rcond=_LEAST_RCOND)[0]
    return state.with_samples(frame - (waves @ gains + fit.dc), state.offset_samples)


def _own_leaks(state: AlignedFrame, guesses: Guesses) -> Samples | float:
    """Decide carrier 0 anew, in `guesses`, as a constellation moved by the user's leak.

    Where it holds data, a user's own leak passes for a part of its symbols. Returns the leaks' sum,
    [block, instant, antenna].
    """
    frame, users, fitter = state.samples, state.attempt.users, state.receiver.fitter
    grid, allocations = state.receiver.grid, [fitter.decoder_of(user).allocation for user in users]
    middle, carriers = int(np.abs(grid.carriers).argmin()), grid.carriers.size
    if grid.carriers[middle] or not all(each.is_data[1:, middle].all() for each in allocations):
        return 0.0
    sent, training = guesses.sent, guesses.sent[:, 0, middle].copy()
    tracked = np.array([each.decoded.symbols[:, :carriers] for each in users])
    turns = np.ones(sent.shape[:2], np.complex64)
    turns[:, 1:] = np.exp(1j * np.angle(np.sum(sent[:, 1:] * tracked.conj(), axis=2)))
    rotations = cfo_rotations(guesses.cfos, grid.fft_size) * carriers**-0.5
    guesses.variances[:, middle] = 0
    # Left free, carrier 0 stops bending the channels, which its neighbours then decide.
    for _ in range(_FREE_ROUNDS):
        fit = fitter(frame, guesses)
        # What a unit symbol of each user on carrier 0 adds to a block.
        units = rotations[:, :, None] * fit.channels[:, None, middle]
        sent[:, :, middle] += _amplitudes(units, fit.residual + fit.dc)
    leaks = np.empty_like(training)
    for row, each in enumerate(allocations):
        bits, values = each.bits_per_symbol, sent[row, :, middle] / turns[row]
        moved = values - (values[0] - training[row] + half_spacing(bits) * _LEAK_TRIALS)[:, None]
        points = nearest_points(moved, bits)
        points[:, 0] = training[row]
        best = points[np.sum(np.abs(moved - points) ** 2, axis=1).argmin()]
        leaks[row] = np.mean(values - best)
        sent[row, :, middle] = (best + leaks[row]) * turns[row]
    summed: Samples = np.tensordot(leaks[:, None] * turns, units, (0, 0))
    return summed


def _amplitudes(units: Samples, blocks: Samples) -> Samples:
    """How much of `units[user, instant, antenna]` each block holds beside a DC: [user, block].

    A DC looks much like carrier 0, and is told from it only by what a CFO spills to other carriers.
    """
    users, size, _ = units.shape
    flat, sums = units.reshape(users, -1), units.sum(axis=1)
    inverse = np.linalg.pinv(flat.conj() @ flat.T, _LEAST_RCOND**2, hermitian=True)
    amplitudes = inverse @ flat.conj() @ blocks.reshape(len(blocks), -1).T
    per_dc = inverse @ sums.conj()
    shares, directions = np.linalg.eigh(np.eye(sums.shape[1]) - sums.T @ per_dc / size)
    seen, left = shares > _LEAST_DC_SHARE, blocks.mean(axis=(0, 1))
    left = left - amplitudes.mean(axis=1) @ sums / size
    dc = directions[:, seen] @ (directions[:, seen].conj().T @ left / shares[seen])
    fitted: Samples = amplitudes - (per_dc @ dc)[:, None]
    return fitted


def _strongest_line(samples: Samples) -> float | None:
    """Its frequency in cycles a sample, or None if noise explains `samples[instant, antenna]`."""
    size = 1 << (_OVERSAMPLING * len(samples) - 1).bit_length()
    spectra = np.fft.fft(samples.T, size)
    powers = (spectra.real**2 + spectra.imag**2).sum(axis=0)
    peak = int(powers.argmax())
    if not powers[peak] > np.median(powers) * (1 + _LINE_Z / samples.shape[1] ** 0.25):
        return None
    below, top, above = np.sqrt(powers[[peak - 1, peak, (peak + 1) % size]]).tolist()
    return float(peak + (above - below) / (2 * (2 * top - below - above) or 1)) / size


CANCEL_TONES = Remedy("tones", 8, _shows_tones, _cancel_tones, most_tries=3)
