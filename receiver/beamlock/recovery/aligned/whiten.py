"""Turning down a stranger, a tone or a noisy antenna that shows in the training's residual."""

from beamlock.antennas.basis import Basis, whitened
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy


def _whitened_basis(state: AlignedFrame) -> Basis | None:
    attempt = state.attempt
    if state.is_refined:
        return None
    return whitened(attempt.frame.basis, attempt.fit.residual(), attempt.channels.noise_power)


def _begin_whitened(state: AlignedFrame, basis: Basis) -> AlignedFrame:
    return state.begun(basis, noise_power=state.attempt.noise_power)


WHITEN = Remedy("whiten", 2, _whitened_basis, _begin_whitened, most_tries=2)
