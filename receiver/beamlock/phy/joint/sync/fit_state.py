"""What the kernels that fit the training block work on, with one beam in each lane.

In each beam z = Σ E(φₖ)·Tₖ·hₖ + noise, where Tₖ has orthonormal columns and
hₖ[d] ~ CN(0, p[k, beam]·q[k, d]). docs/algorithms.md derives the updates.
"""

from typing import NamedTuple

from beamlock.dtypes import (
    Doubles1,
    Doubles2,
    Floats2,
    Floats3,
    Floats4,
    Floats5,
    Samples3,
)

# The block has mean power 1, and single precision resolves about this much of it.
LEAST_NOISE = 1e-7
# What rounding leaves of a difference of two energies, as a share of them.
ROUNDING = 3e-7
# A dimension is faint if it expects less than this share of a whole tap's power.
FAINT_PROFILE = 0.25
# However many unknowns there are, they are never credited with more of the block than this.
MOST_LOAD = 0.85


class Fit(NamedTuple):
    """The state that the kernels change in place. `vector` counts vectors of beams."""

    trainings: Samples3
    """T, [user, instant, dimension], with an even number of dimensions."""
    expected_profile: Doubles1
    """[dimension]: q before anything is seen, 1 for a whole tap."""
    carriers: int
    beams: int
    residual: Floats4
    """z less all fits, [vector, instant]"""
    fitted: Floats5
    """T·h, [user, vector, instant]. It holds only where the user has `unknowns`."""
    taps: Floats5
    """h, [user, vector, dimension]"""
    profiles: Doubles2
    """q, [user, dimension]"""
    unknowns: Floats3
    """[user, vector]: how many dimensions the prior leaves free."""
    z_scores: Floats3
    """[user, vector]: how many standard deviations above chance the user stands."""
    measured_noise: Floats2
    """[vector]"""
    assumed_noise: Floats2
    """[vector]: σ², which weighs the beam."""
    cfos: Doubles1
    """φ, [user]"""
    block: Floats3
    """Scratch, [instant]"""
    projected: Floats3
    """Scratch, [dimension] for each part of a search."""
    tap_powers: Floats2
    """Scratch, real, [dimension]"""
