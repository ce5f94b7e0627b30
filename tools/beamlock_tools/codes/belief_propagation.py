"""Floating-point belief propagation: what the LDPC decoder is measured against."""

import numpy as np

from beamlock.coding.ldpc.graph import Graph
from beamlock.dtypes import Bits, Floats

MAX_ITERATIONS = 100  # row by row, so worth about 200 of the flooding schedule
_MAX_TANH = 1 - 2**-23  # the last float32 below 1, which limits a message to ±16.6
_LEAST_TANH = 1e-15  # two punctured bits in a check still leave a product above 0


def propagate(graph: Graph, llrs: Floats) -> Bits:
    """From [block, sent bit], positive for 1, to [block, message bit], by the tanh rule."""
    lifting, decided = graph.lifting, np.empty((len(llrs), graph.message_bits), np.uint8)
    beliefs = np.zeros((graph.column_count * lifting, len(llrs)), np.float32)  # positive for 0
    beliefs[graph.message_bits : graph.message_columns * lifting] = np.inf
    beliefs[np.r_[graph.sent_runs]] = -llrs.T
    bits = graph.columns[:, None] * lifting + (np.arange(lifting) + graph.shifts[:, None]) % lifting
    rows = [bits[graph.rows == row] for row in range(graph.row_count)]
    messages = [np.zeros((*row.shape, len(llrs)), np.float32) for row in rows]
    open_blocks = np.arange(len(llrs))
    for _ in range(MAX_ITERATIONS):
        for row, message in zip(rows, messages, strict=True):
            others = beliefs[row] - message
            tanh = np.tanh(others / 2)
            tanh = np.copysign(np.maximum(np.abs(tanh), _LEAST_TANH), tanh)
            message[:] = 2 * np.arctanh(np.clip(tanh.prod(axis=0) / tanh, -_MAX_TANH, _MAX_TANH))
            beliefs[row] = others + message
        ones = beliefs < 0
        decided[open_blocks] = ones[: graph.message_bits].T
        fails = np.any([np.logical_xor.reduce(ones[row]).any(axis=0) for row in rows], axis=0)
        if not fails.any():
            break
        if not fails.all():
            open_blocks, beliefs = open_blocks[fails], beliefs.compress(fails, axis=1)
            messages = [message.compress(fails, axis=2) for message in messages]
    return decided
