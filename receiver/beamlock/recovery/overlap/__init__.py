"""Remedies for frames that overlap, each with its own timing, whatever their standard."""

from beamlock.recovery.overlap.cancel import CANCEL
from beamlock.recovery.overlap.null import NULL
from beamlock.recovery.overlap.refit import REFIT
from beamlock.recovery.overlap.search import SEARCH

OVERLAP_REMEDIES = (REFIT, CANCEL, NULL, SEARCH)
"""In the order in which they are tried."""
