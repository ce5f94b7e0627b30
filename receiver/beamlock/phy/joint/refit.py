"""Channels, noise and DC again, with the whole frame's decisions as training."""

from dataclasses import replace

import numpy as np

from beamlock.dtypes import Floats, Samples
from beamlock.phy.joint.frame_beams import BeamspaceFrame, FrameBeams
from beamlock.phy.joint.lmmse import add_signals, correlate
from beamlock.phy.joint.operands import OperandBuilder
from beamlock.phy.joint.sync import Channels
from beamlock.phy.joint.sync.fit_state import LEAST_NOISE

# Noise alone explains a smaller mean 95 times in 100.
_LEAST_DC_SNR = 3.0
# A quiet beam's noise is raised towards the floor by at most this, as in the training block.
_NOISE_ABOVE = 1.5
# Against the strongest dimension: none is ruled out, and from the second on all count alike.
_LEAST_PROFILE, _FULL_PROFILE = 1e-3, 1 / 3
# A tap this far above its error needs no prior to be believed.
_LONE_TAP_SNR = 4.0


def refit(
    frame_beams: FrameBeams,
    builder: OperandBuilder,
    frame: BeamspaceFrame,
    channels: Channels,
    sent: Samples,
    variances: Floats,
) -> None:
    """One EM step on `channels` and `frame.dc`, in place, user after user.

    `sent[user, block, active carrier]` are the symbols' means; `variances[user, active carrier]`
    their variances, summed over the blocks.
    """
    users, _, beams = channels.taps.shape
    every, ones = np.arange(beams), np.ones(beams, np.float32)
    residual = frame_beams(frame_beams.beams(frame, every, ones), 0, frame_beams.groups)
    spectra = [builder.spectra(sent[user : user + 1]) for user in range(users)]

    def subtract(user: int, taps: Samples) -> tuple[Samples, Samples]:
        pairs_used = np.any(taps != 0, axis=0)[None]
        alone = replace(channels.only([user]), taps=-taps[None])
        operator = builder.operator(alone, every, ones, pairs_used)
        add_signals(operator, spectra[user], residual, builder.work)
        return operator.rotations[0], operator.twiddles

    transforms = [subtract(user, channels.taps[user]) for user in range(users)]
    correlation = np.empty((beams, builder.work.shape[1]), np.complex64)
    for user in range(users):
        noise = np.maximum(frame_beams.moments(residual)[1], LEAST_NOISE)
        correlate(residual, spectra[user], *transforms[user], correlation, builder.work)
        old, basis = channels.taps[user], channels.basis(user)
        gradient = correlation[:, builder.slots].T - variances[user, :, None] * (basis @ old)
        energy = (np.vdot(sent[user], sent[user]).real + variances[user].sum()) / builder.slots.size
        new = _shrink(old + basis.conj().T @ gradient / energy, noise / energy)
        subtract(user, new - old)
        channels.taps[user] = new

    dc, noise = frame_beams.moments(residual)
    dc_snr = np.abs(dc) ** 2 * (sent.shape[1] * correlation.shape[1]) / (noise + LEAST_NOISE)
    frame.dc += dc * (dc_snr > _LEAST_DC_SNR)
    channels.noise_floor = max(float(np.median(noise)), LEAST_NOISE)
    channels.noise_power = np.maximum(noise, np.minimum(_NOISE_ABOVE * noise, channels.noise_floor))
    channels.noise_power += LEAST_NOISE


def _shrink(taps: Samples, error: Floats) -> Samples:
    """The Wiener estimate of `taps[dimension, beam]`, with a prior of rank one from them."""
    excess = np.abs(taps) ** 2 - error
    profile = np.maximum(excess @ (1 / error), 0) + 1e-20
    profile = profile / profile.max() + np.float32(_LEAST_PROFILE)
    weights = np.minimum(profile / _FULL_PROFILE, 1)
    strength = np.maximum(weights @ excess - error * np.sqrt(weights.sum()), 0) / (
        weights @ profile
    )
    prior = np.maximum(np.outer(profile, strength), excess - _LONE_TAP_SNR * error)
    shrunk: Samples = taps * (prior / (prior + error))
    return shrunk
