"""Channels, noise and DC again, with the whole frame's decisions as training."""

import numpy as np

from beamlock.dtypes import Floats, Samples
from beamlock.methods.joint.fit import LEAST_NOISE
from beamlock.methods.joint.frame_beams import BeamspaceFrame, FrameBeams
from beamlock.methods.joint.lmmse import add_signals, correlate
from beamlock.methods.joint.operands import OperandBuilder
from beamlock.methods.joint.sync import Channels


def refit(
    frame_beams: FrameBeams,
    builder: OperandBuilder,
    view: BeamspaceFrame,
    channels: Channels,
    sent: Samples,
    doubts: Floats,
) -> None:
    """One EM step on `channels` and `view.dc`, in place, user after user.

    `sent[user, block, active carrier]` are the symbols' means; `doubts[user, active carrier]`
    their variances, summed over the blocks.
    """
    users, _, beams = channels.taps.shape
    every, ones = np.arange(beams), np.ones(beams, np.float32)
    residual = frame_beams(frame_beams.beams(view, every, ones), 0, frame_beams.groups)
    spectra = [builder.spectra(sent[user : user + 1]) for user in range(users)]

    def subtract(user: int, taps: Samples) -> tuple[Samples, Samples]:
        linked = np.any(taps != 0, axis=0)[None]
        links = builder.links(-taps[None], every, ones, linked, channels.cfos[user : user + 1])
        add_signals(links, spectra[user], residual, builder.work)
        return links.rotations[0], links.twiddles

    transforms = [subtract(user, channels.taps[user]) for user in range(users)]
    correlation = np.empty((beams, builder.work.shape[1]), np.complex64)
    for user in range(users):
        noise = np.maximum(frame_beams.moments(residual)[1], LEAST_NOISE)
        correlate(residual, spectra[user], *transforms[user], correlation, builder.work)
        old = channels.taps[user]
        pull = correlation[:, builder.slots].T - doubts[user, :, None] * (builder.basis @ old)
        energy = (np.vdot(sent[user], sent[user]).real + doubts[user].sum()) / builder.slots.size
        new = _shrink(old + builder.basis.conj().T @ pull / energy, noise / energy)
        subtract(user, new - old)
        channels.taps[user] = new

    dc, noise = frame_beams.moments(residual)
    # A mean that noise alone explains is left alone.
    dc_snr = np.abs(dc) ** 2 * (sent.shape[1] * correlation.shape[1]) / (noise + LEAST_NOISE)
    view.dc += dc * (dc_snr > 3)
    channels.noise_floor = max(float(np.median(noise)), LEAST_NOISE)
    channels.noise_power = np.maximum(noise, np.minimum(1.5 * noise, channels.noise_floor))
    channels.noise_power += LEAST_NOISE


def _shrink(taps: Samples, error: Floats) -> Samples:
    """The Wiener estimate of `taps[dimension, beam]`, with a prior of rank one from them."""
    excess = np.abs(taps) ** 2 - error
    profile = np.maximum(excess @ (1 / error), 0) + 1e-20
    profile = profile / profile.max() + np.float32(1e-3)
    weights = np.minimum(3 * profile, 1)
    strength = np.maximum(weights @ excess - error * np.sqrt(weights.sum()), 0) / (
        weights @ profile
    )
    # A tap that stands out by itself needs no prior to be believed.
    prior = np.maximum(np.outer(profile, strength), excess - 4 * error)
    shrunk: Samples = taps * (prior / (prior + error))
    return shrunk
