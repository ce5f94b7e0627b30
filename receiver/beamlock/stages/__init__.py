"""The joint receiver's stages, for frames of your own: NumPy arrays in, NumPy arrays out.

User k's block i reaches the antennas as E(φₖ)·Fᴴ·diag(xₖ[i])·Hₖ/√A, for A carriers and symbols of
mean power 1. Its CFO φₖ turns it within a block by E(φₖ), and from block to block too. Block 0 is
the one that the channels were estimated on, and the data blocks follow it.

Each stage keeps its work arrays between calls, so use a process, not a thread, for each stream.
"""

from beamlock.stages.detection import Detection, Estimate, detect
from beamlock.stages.estimation import estimate, refit
from beamlock.stages.grid import Grid
from beamlock.stages.tracking import Tracked, track

__all__ = ["Detection", "Estimate", "Grid", "Tracked", "detect", "estimate", "refit", "track"]
