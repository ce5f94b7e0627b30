"""Measures the receiver against the simulator's truth: `beamlock accuracy`."""

from beamlock_tools.accuracy.measure import RowResult, measure
from beamlock_tools.accuracy.report import print_tables
from beamlock_tools.accuracy.rows import select_rows

__all__ = ["RowResult", "measure", "print_tables", "select_rows"]
