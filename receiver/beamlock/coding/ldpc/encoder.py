"""LDPC encoding, in NumPy, so that a transmitter need not wait for Numba."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beamlock.coding.ldpc.graph import CORE_ROWS, Graph
from beamlock.dtypes import Bits

_WORD_BYTES = 8


class Encoder:
    """Adds the parity to one graph's code blocks, and selects the bits that are sent."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        rows, first_parity = graph.rows, graph.message_columns
        in_core = rows < CORE_ROWS

        def edges(chosen: np.ndarray) -> tuple[np.ndarray, ...]:
            _, row_starts = np.unique(rows[chosen], return_index=True)
            return graph.columns[chosen], graph.shifts[chosen], row_starts

        self._core = edges(in_core & (graph.columns <= first_parity))
        self._extension = edges(~in_core & (graph.columns < first_parity + CORE_ROWS))
        # In the sum of the core's rows all parity cancels, but for one edge of its first column.
        shifts = graph.shifts[in_core & (graph.columns == first_parity)]
        self._lone_shift = int(np.bitwise_xor.reduce(shifts))

    def __call__(self, messages: Bits) -> Bits:
        """From [block, message bit] to [block, sent bit]."""
        graph, blocks = self._graph, len(messages)
        lifting, parity = graph.lifting, graph.message_columns
        word = np.zeros((blocks, graph.column_count, lifting), np.uint8)
        flat = word.reshape(blocks, -1)
        flat[:, : graph.message_bits] = messages
        total = np.bitwise_xor.reduce(self._row_sums(word, *self._core), axis=1)
        word[:, parity] = np.roll(total, self._lone_shift, axis=1)
        # The core's other parity columns form a staircase: each row gives the next.
        steps = self._row_sums(word, *self._core)[:, : CORE_ROWS - 1]
        word[:, parity + 1 : parity + CORE_ROWS] = np.bitwise_xor.accumulate(steps, axis=1)
        if graph.row_count > CORE_ROWS:
            word[:, parity + CORE_ROWS :] = self._row_sums(word, *self._extension)
        return np.hstack([flat[:, run] for run in graph.sent_runs])

    @staticmethod
    def _row_sums(
        word: Bits, columns: np.ndarray, shifts: np.ndarray, row_starts: np.ndarray
    ) -> Bits:
        """[block, row, check], summed eight checks at a time."""
        lifting = word.shape[2]
        padded = -(-lifting // _WORD_BYTES) * _WORD_BYTES
        twice = np.concatenate([word, word, np.zeros((*word.shape[:2], _WORD_BYTES), np.uint8)], 2)
        turned = np.ascontiguousarray(
            sliding_window_view(twice, padded, axis=2)[:, columns, shifts]
        )
        sums: Bits = np.bitwise_xor.reduceat(turned.view(np.uint64), row_starts, axis=1).view(
            np.uint8
        )
        return sums[..., :lifting]
