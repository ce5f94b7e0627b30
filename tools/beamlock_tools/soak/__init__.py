"""A long run of the real daemon through random faults."""

from beamlock_tools.soak.run import run_soak

__all__ = ["run_soak"]
