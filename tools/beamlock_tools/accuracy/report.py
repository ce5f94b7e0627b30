"""Printing measured rows as Markdown tables."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from beamlock_tools.accuracy.measure import RowResult, measure
from beamlock_tools.accuracy.row import Row
from beamlock_tools.accuracy.rows import select_rows

Trial = tuple[Row, str]
"""A row, and a method's name."""
RowMapper = Callable[[Callable[[Trial], RowResult], Sequence[Trial]], Iterable[RowResult]]

_CELLS: dict[str, Callable[[Row, RowResult], str]] = {
    "symbols wrong": lambda _, o: f"{o.score.symbol_errors}/{o.score.symbols}",
    "genie's": lambda _, o: f"{o.genie_errors}",
    "gap, dB": lambda r, o: _cell(o.gap_db, ".2f", "≤", r.max_gap_db),
    "MSE ratio": lambda r, o: _cell(o.score.mse_ratio, ".2f", "≤", r.max_mse_ratio),
    "angle, °": lambda _, o: _cell(o.score.angle_rms_deg, ".1f"),
    "error, dB": lambda r, o: _cell(o.score.channel_error_db, ".1f", "≤", r.max_channel_error_db),
    "worst, dB": lambda _, o: _cell(max(o.score.channel_errors_db, default=None), ".1f"),
    "level, dB": lambda _, o: _cell(o.score.level_error_db, ".2f"),
    "packets": lambda _, o: f"{o.score.packets}",
    "delivered": lambda r, o: _cell(o.score.delivery, ".1%", "≥", r.min_delivery),
    "unheard": lambda _, o: f"{o.score.unheard}",
    "samples": lambda _, o: f"{o.score.samples:,}",
    "phantoms": lambda _, o: f"{o.score.phantoms}",
}
_PACKET_COLUMNS = ("packets", "delivered", "unheard", "phantoms")
_COLUMNS = {
    "genie": ("symbols wrong", "genie's", "gap, dB", "MSE ratio", "angle, °", "unheard"),
    "strong": ("symbols wrong", "genie's", "gap, dB", "unheard"),
    "estimates": ("packets", "error, dB", "worst, dB", "level, dB"),
    "quiet": ("samples", "phantoms"),
}


def _cell(value: float | None, spec: str, sign: str = "", target: float | None = None) -> str:
    text = "-" if value is None else format(value, spec)
    if target is None:
        return text
    return f"{text} ({sign} {target:{'.0%' if '%' in spec else 'g'}})"


def print_tables(
    patterns: Sequence[str] = ("genie",),
    *,
    data: Path | None = None,
    notes: bool = False,
    map_rows: RowMapper = map,
    methods: Sequence[str] = ("joint",),
    **options: Any,
) -> bool:
    """Print each row as it is done, and return whether all of them met their targets.

    `data` is the folder of channel files, `options` go to `measure`, and `map_rows` may be a
    process pool's `map`. `notes` tells which packets were lost.
    """
    tables = select_rows(patterns, data)
    trials = {name: list(itertools.product(rows, methods)) for name, rows in tables.items()}
    runnable = [trial for each in trials.values() for trial in each if trial[0].scenes]
    outcomes = iter(map_rows(functools.partial(_measure, **options), runnable))
    all_met = True
    for table, pairs in trials.items():
        labels = [f"{row.name}, {method}" if methods[1:] else row.name for row, method in pairs]
        columns = _COLUMNS.get(table, _PACKET_COLUMNS)
        headings = (table, "scene", *columns, "targets")
        widths = [max(map(len, labels)), max(len(row.description) for row, _ in pairs)]
        widths += [14 if column in ("symbols wrong", "delivered") else 12 for column in columns]
        widths = [max(pair) for pair in zip([*widths, 0], map(len, headings), strict=True)]
        print()
        _print_line(headings, widths)
        _print_line(["-" * width for width in widths], widths)
        for label, (row, _) in zip(labels, pairs, strict=True):
            if not row.scenes:
                cells = ["-"] * len(columns) + ["skipped: needs --data"]
                _print_line([label, row.description, *cells], widths)
                continue
            outcome = next(outcomes)
            all_met &= not outcome.misses
            cells = [_CELLS[column](row, outcome) for column in columns]
            verdict = "none" if row.is_limit else "met"
            if outcome.misses:
                verdict = f"MISSED: {', '.join(outcome.misses)}"
            _print_line([label, row.description, *cells, verdict], widths)
            for note in outcome.score.notes if notes else ():
                print(f"    {note}")
    return all_met


def _measure(trial: Trial, **options: Any) -> RowResult:
    row, method = trial
    return measure(row, method=method, **options)


def _print_line(cells: Sequence[str], widths: Sequence[int]) -> None:
    padded = (cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
    print(f"| {' | '.join(padded)} |", flush=True)
