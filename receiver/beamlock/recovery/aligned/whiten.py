"""Turning down a stranger, a tone or a noisy antenna that shows in a residual."""

import numpy as np

from beamlock.antennas.basis import Basis
from beamlock.dtypes import Floats, Samples
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy


def whitened(basis: Basis, residual: Samples, noise_power: Floats) -> Basis | None:
    """`basis` with the interference in `residual[instant, beam]` turned down; None if it has none.

    A stranger, a tone or one noisy antenna correlates the beams, which a noise power for each
    beam cannot express. Only the loud directions change: a full whitener would smear the users.
    """
    instants, beams = residual.shape
    unit = residual / np.sqrt(noise_power)
    unit /= max(float(np.linalg.norm(unit)) / unit.size**0.5, 1e-30)
    gram = unit.conj().T @ unit if beams <= instants else unit @ unit.conj().T
    # White noise gives 1 + beams/instants here, and eigenvalues up to the Marchenko-Pastur edge.
    if np.vdot(gram, gram).real / (instants**2 * beams) < 1.3 * (1 + 1.5 * beams / instants):
        return None
    _, singular, directions = np.linalg.svd(unit, full_matrices=False)
    powers = singular**2 / max(instants, beams)
    floor = max(float(np.median(powers)), 1e-7)
    loud = powers > 1.5 * floor * (1 + (min(instants, beams) / max(instants, beams)) ** 0.5) ** 2
    if not loud.any():
        return None
    directions = directions[loud]
    ratios = np.sqrt(powers[loud] / floor * max(1.0, beams / instants))
    scale = np.sqrt(noise_power / np.median(noise_power))

    def scaled(gains: Floats) -> Samples:
        matrix: Samples = np.eye(beams) + directions.conj().T * (gains - 1) @ directions
        return matrix

    forward = basis.forward / scale @ scaled(1 / ratios)
    back = scaled(ratios) * scale @ basis.back
    return Basis(forward.astype(np.complex64), back.astype(np.complex64))


def _whitened_basis(state: AlignedFrame) -> Basis | None:
    attempt = state.attempt
    is_all_motion = state.moving_rows == state.failed_rows and not state.is_somebody_missing
    if state.is_refined or is_all_motion:
        return None
    return whitened(attempt.frame.basis, attempt.fit.residual(), attempt.channels.noise_power)


def _begin_whitened(state: AlignedFrame, basis: Basis) -> AlignedFrame:
    return state.begun(basis, noise_power=state.attempt.noise_power)


def _is_beside_garbled(state: AlignedFrame) -> bool:
    """Whether a user fails beside one whom no fit explains, such as a fast one."""
    return len(state.failed_rows) > 1 and bool(state.garbled_rows)


def _whiten_frame(state: AlignedFrame, _: bool) -> AlignedFrame:
    attempt, fitter = state.attempt, state.receiver.fitter
    residual = fitter(state.samples, fitter.guesses(attempt.users)).residual
    beams = attempt.frame.basis.apply(residual.reshape(-1, residual.shape[2]), 1.0)
    basis = whitened(
        attempt.frame.basis, beams[:: len(residual) // 2 + 1], np.ones(beams.shape[1], np.float32)
    )
    return _begin_whitened(state, basis) if basis else state


WHITEN_FRAME = Remedy("whiten_frame", 4, _is_beside_garbled, _whiten_frame, most_tries=2)
WHITEN = Remedy("whiten", 2, _whitened_basis, _begin_whitened, most_tries=2)
