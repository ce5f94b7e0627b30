"""What a benchmark reports, and how it is printed."""

import math
from collections.abc import Sequence

import msgspec

from beamlock_tools.bench.machine import Machine

REPORT_VERSION = 1


class Target(msgspec.Struct, frozen=True, omit_defaults=True):
    at_most: float | None = None
    at_least: float | None = None
    aim: float | None = None
    """Where the project is heading. It decides nothing."""

    def allows(self, value: float) -> bool:
        low = -math.inf if self.at_least is None else self.at_least
        return low <= value <= (math.inf if self.at_most is None else self.at_most)

    def __str__(self) -> str:
        bound = f">= {self.at_least:g}" if self.at_most is None else f"<= {self.at_most:g}"
        return bound + (f", aim {self.aim:g}" if self.aim else "")


class Figure(msgspec.Struct):
    """One measurement. Without a value it was skipped, and the note says why."""

    workload: str
    name: str
    value: float | None
    unit: str = ""
    note: str = ""
    target: Target | None = None
    met: bool | None = None
    details: dict[str, float] = {}

    def against(self, target: Target | None, *, sound: bool = True) -> "Figure":
        """A run that is not `sound` did not do its job, and meets no target however quick."""
        if target and self.value is not None:
            self.target, self.met = target, sound and target.allows(self.value)
        return self


def skipped(workload: str, name: str, reason: str) -> Figure:
    return Figure(workload, name, None, note=reason)


class ReportSection(msgspec.Struct):
    name: str
    method: str
    figures: list[Figure]

    def describe(self) -> str:
        return f"{self.name}: {self.method}\n" + _table([_cells(f) for f in self.figures])


class BenchReport(msgspec.Struct, kw_only=True):
    v: int = REPORT_VERSION
    machine: Machine
    quick: bool
    sections: list[ReportSection] = []

    def verdict(self) -> str:
        judged = [f for section in self.sections for f in section.figures if f.met is not None]
        missed = [f"{f.workload}, {f.name}" for f in judged if not f.met]
        if not judged:
            return "None of these figures has a target."
        count = f"{len(judged) - len(missed)} of {len(judged)} targets met."
        return count + (f" Missed: {'; '.join(missed)}." if missed else "")


def rounded(value: float) -> str:
    """Three digits, and never an exponent."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def _cells(figure: Figure) -> list[str]:
    amount = "skipped" if figure.value is None else f"{rounded(figure.value)} {figure.unit}"
    verdict = f"{'met' if figure.met else 'MISSED'} ({figure.target})" if figure.target else ""
    return [figure.workload, figure.name, amount, verdict, figure.note]


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "".join(
            f"  {cell:{width}}" for cell, width in zip(row, widths, strict=True) if width
        ).rstrip()
        for row in rows
    )
