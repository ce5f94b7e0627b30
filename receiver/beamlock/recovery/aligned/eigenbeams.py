"""The frame's own eigenvectors as beams, for many users on a line that is not calibrated."""

from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# A user on a calibrated line has a higher `array_fit`, up to a spread of about ±25°.
_LEAST_LINE_FIT = 0.7
# With fewer unknowns a carrier in the mean beam, the FFT's beams do as well as any.
_CROWDED_LOAD = 0.4


def _is_smeared(state: AlignedFrame) -> bool:
    """Whether the users crowd every beam of the FFT."""
    attempt = state.attempt
    fits = [user.equalized.array_fit for user in attempt.users]
    if state.is_refined or not fits or any(fit is None or fit > _LEAST_LINE_FIT for fit in fits):
        return False
    load = attempt.fit.unknowns.sum(axis=0).mean() / attempt.fit.carriers
    return attempt.frame.basis.is_fft and bool(load > _CROWDED_LOAD)


def _begin_in_eigenbeams(state: AlignedFrame, _: bool) -> AlignedFrame:
    return state.begun(state.receiver.bases.principal(state.samples))


EIGENBEAMS = Remedy("eigenbeams", 2, _is_smeared, _begin_in_eigenbeams, most_tries=1)
