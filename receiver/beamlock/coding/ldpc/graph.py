"""The parity checks of one code block, by 3GPP TS 38.212."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from beamlock.dtypes import Indices

CORE_ROWS = 4
"""The first rows, which share four parity columns. Each later row adds a column of its own."""
PUNCTURED_COLUMNS = 2
"""The first columns are never sent."""
_MESSAGE_COLUMNS = {1: 22, 2: 10}
_MAX_LIFTING = 384
# Table 5.3.2-1: a set holds its first size, doubled any number of times.
_SET_OF_LIFTING = {
    first << doublings: index
    for index, first in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if first << doublings <= _MAX_LIFTING
}


@dataclass(frozen=True, slots=True, eq=False)
class Graph:
    """Check z of a row sums bit (z + shift) % `lifting` of each column that it has an edge to.

    Rows whose own parity is not sent check nothing, and columns that hold only filler add
    nothing, so both are left out. The edges are sorted by row.
    """

    base_graph: int
    lifting: int
    message_bits: int
    sent_bits: int
    rows: Indices
    columns: Indices
    shifts: Indices

    @property
    def row_count(self) -> int:
        return int(self.rows[-1]) + 1

    @property
    def message_columns(self) -> int:
        return -(-self.message_bits // self.lifting)

    @property
    def column_count(self) -> int:
        return self.message_columns + self.row_count

    @property
    def sent_runs(self) -> tuple[slice, slice]:
        """What is sent of a codeword, laid out column after column: message, then parity."""
        first, parity = PUNCTURED_COLUMNS * self.lifting, self.message_columns * self.lifting
        parity_bits = self.sent_bits - (self.message_bits - first)
        return slice(first, self.message_bits), slice(parity, parity + parity_bits)


@cache
def _base_graphs() -> Indices:
    return np.loadtxt(Path(__file__).with_name("base_graphs.txt"), np.int64)


@cache
def graph_for(message_bits: int, sent_bits: int) -> Graph:
    """For rates from 1/3 up, at which no bit is sent twice."""
    # Clause 6.2.2 chooses the graph, and 5.2.2 how many of its columns the message may fill.
    is_small = message_bits <= 292 or (
        message_bits <= 3824 and 100 * message_bits <= 67 * sent_bits
    )
    base_graph = 2 if is_small else 1
    filled = _MESSAGE_COLUMNS[base_graph]
    if is_small:
        filled = next(
            (n for most, n in ((192, 6), (560, 8), (640, 9)) if message_bits <= most), filled
        )
    lifting = min(size for size in _SET_OF_LIFTING if filled * size >= message_bits)

    parity_bits = sent_bits - message_bits + PUNCTURED_COLUMNS * lifting
    table = _base_graphs()
    table = table[table[:, 0] == base_graph]
    table = table[table[:, 1] < max(CORE_ROWS, -(-parity_bits // lifting))]
    rows, columns, shifts = table[:, [1, 2, 3 + _SET_OF_LIFTING[lifting]]].T
    used, first_parity = -(-message_bits // lifting), _MESSAGE_COLUMNS[base_graph]
    kept = (columns < used) | (columns >= first_parity)
    columns = np.where(columns < used, columns, columns - (first_parity - used))
    return Graph(
        base_graph,
        lifting,
        message_bits,
        sent_bits,
        rows[kept],
        columns[kept],
        shifts[kept] % lifting,
    )
