"""The remedies for a frame whose users arrived together, in the order in which they are tried.

First come those that mend the samples, then those that look at them in another way, and last
those that build on the decisions.
"""

from beamlock.recovery.aligned import (
    burst,
    doppler,
    eigenbeams,
    gain_step,
    impulse,
    outliers,
    refit,
    retime,
    retrack,
    tones,
    whiten,
)

REMEDIES = (
    retrack.RETRACK,
    doppler.FOLLOW_DOPPLER,
    impulse.BLANK,
    burst.NULL_BURST,
    gain_step.UNDO_STEP,
    gain_step.REFIT_STEP,
    retime.RETIME,
    eigenbeams.EIGENBEAMS,
    whiten.WHITEN,
    refit.REFIT,
    whiten.WHITEN_FRAME,
    tones.CANCEL_TONES,
    outliers.MOVE_OUTLIERS,
)
