"""All the tables, and picking rows from them by name."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from beamlock_drivers.source import InputError
from beamlock_tools.accuracy.fault_rows import fault_rows
from beamlock_tools.accuracy.lab_rows import (
    channel_rows,
    estimate_rows,
    impairment_rows,
    quiet_rows,
)
from beamlock_tools.accuracy.limit_rows import limit_rows
from beamlock_tools.accuracy.paper_rows import genie_rows, strong_rows
from beamlock_tools.accuracy.row import Row
from beamlock_tools.accuracy.sensitivity_rows import sensitivity_rows
from beamlock_tools.accuracy.untimed_rows import untimed_rows


def select_rows(patterns: Sequence[str], data: Path | None = None) -> dict[str, list[Row]]:
    """The rows of each table that match. A pattern names tables or rows, and may hold `*`."""
    tables = {
        "genie": genie_rows(),
        "strong": strong_rows(),
        "channels": channel_rows(data),
        "estimates": estimate_rows(data),
        "impairments": impairment_rows(),
        "faults": fault_rows(),
        "untimed": untimed_rows(data),
        "sensitivity": sensitivity_rows(),
        "quiet": quiet_rows(),
        "limits": limit_rows(),
    }
    chosen: dict[str, list[Row]] = {}
    # Released scripts know the table of strong signals, and its rows, as `floor`.
    patterns = [re.sub("^floor", "strong", pattern) for pattern in patterns]
    unused = set(patterns)
    for table, rows in tables.items():
        for row in rows:
            names = (table, row.name, row.name.partition("@")[0])
            matching = {p for p in patterns if any(fnmatchcase(name, p) for name in names)}
            if matching:
                chosen.setdefault(table, []).append(row)
                unused -= matching
    if unused:
        raise InputError(f"no table or row is named {min(unused)}; the tables: {', '.join(tables)}")
    return chosen
