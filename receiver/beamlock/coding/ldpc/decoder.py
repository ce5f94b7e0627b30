"""Layered min-sum decoding on bytes, 32 checks of a row at a time.

A row turns each of its columns by a shift. So a column's beliefs are kept twice over, end to
end, in the order of the row that last wrote them, and the next row's turn is an offset to read at.
In the kernels a negative belief means 1.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from beamlock.coding import byte_lanes as lanes
from beamlock.coding.byte_lanes import WIDTH, ByteLanes
from beamlock.coding.ldpc.graph import CORE_ROWS, PUNCTURED_COLUMNS, Graph
from beamlock.dtypes import Bits, Floats, Floats1, Indices, Indices2
from beamlock.simd.integers import REVERSED
from beamlock.simd.jit import kernel, subkernel

STEPS_PER_LLR = 5
"""Trades rounding against range. 4 and 6 are within 0.05 dB of it."""
CERTAIN = 127
MESSAGE_LIMIT = CERTAIN // 4
"""A saturated belief has lost what its messages gave it, so several of them must not undo it."""
CHANNEL_LIMIT = CERTAIN // 2
"""Two checks at their limit, about, can overturn the surest bit that was received."""
CORRECTION_REACH = 17
"""f(x) = ln(1 + e⁻ˣ) is taken as (this − x) / 4, rounded down, in steps: 0.8 at 0, 0 from 2.8."""
MAX_ITERATIONS = 40
"""At a block error rate of 1% the mean is 16 at most."""
PATIENCE = 12
"""Iterations without progress before a block is given up. 8 loses 0.05 dB on short blocks."""
PROGRESS_SHIFT = 5
"""Progress is 1/32 fewer failing checks than ever before: less than that happens by chance."""

Beliefs = Annotated[NDArray[np.int8], 1]
# Rows of the table of edges. Each is a place in the beliefs.
_FIRST_READ, _READ, _WRITE, _READ_AT_REST = range(4)


def layer_order(graph: Graph) -> Indices:
    """Rows with two columns that were not sent learn nothing until another row has found one."""
    unsent = np.bincount(graph.rows, graph.columns < PUNCTURED_COLUMNS)
    return np.argsort(unsent > 1, kind="stable")


class Decoder:
    """Layered min-sum decoding of one graph's code blocks."""

    llr_per_step = -1 / STEPS_PER_LLR

    def __init__(self, graph: Graph) -> None:
        self._graph, lifting = graph, graph.lifting
        padded = -(-lifting // WIDTH) * WIDTH
        order = layer_order(graph)
        edges = np.concatenate([np.flatnonzero(graph.rows == row) for row in order])
        columns, shifts = graph.columns[edges], graph.shifts[edges]
        turns, earlier = np.zeros(graph.column_count, np.int64), np.empty((2, edges.size), np.int64)
        for iteration in range(2):
            for edge, column in enumerate(columns):
                earlier[iteration, edge], turns[column] = turns[column], shifts[edge]
        starts = 2 * padded * np.arange(graph.column_count)
        before = np.array([*earlier, shifts, turns[columns]])
        self._edges = starts[columns] + (shifts - before) % lifting
        self._columns = np.array([starts, starts + -turns % lifting])
        ends = np.cumsum(np.bincount(graph.rows)[order])
        self._layers: Indices = np.column_stack([np.r_[0, ends[:-1]], ends, order < CORE_ROWS])
        self._beliefs = _aligned(2 * padded * graph.column_count)
        self._messages = _aligned(padded * edges.size)
        self._checks = _aligned(4 * padded)

    def __call__(
        self,
        soft_bits: Floats,
        llr_scale: float,
        blocks: int,
        *,
        iterations: int = MAX_ITERATIONS,
        stop_early: bool = True,
    ) -> tuple[Bits, Beliefs, int]:
        """Decode the blocks whose sent bits lie end to end in `soft_bits`; positive means 1.

        Times `llr_scale` they are log-likelihood ratios. Returns the messages, packed; the
        beliefs in the sent bits, in `STEPS_PER_LLR` and negative for 1; and the iterations made.
        """
        graph = self._graph
        if soft_bits.size < max(WIDTH, blocks * graph.sent_bits):
            raise ValueError(f"{blocks} blocks need {blocks * graph.sent_bits} soft bits")
        return _decode(
            np.ascontiguousarray(soft_bits, np.float32),
            llr_scale / self.llr_per_step,
            (blocks, graph.lifting, graph.message_bits, graph.sent_bits),
            (self._layers, self._edges, self._columns),
            (self._beliefs, self._messages, self._checks),
            iterations,
            stop_early,
        )


def _aligned(size: int) -> Beliefs:
    spare = np.zeros(size + WIDTH, np.int8)
    return spare[-spare.ctypes.data % WIDTH :][:size]


@kernel
def _decode(
    soft_bits: Floats1,
    scale: float,
    sizes: tuple[int, int, int, int],
    tables: tuple[Indices2, Indices2, Indices2],
    work: tuple[Beliefs, Beliefs, Beliefs],
    iterations: int,
    stop_early: bool,
) -> tuple[Bits, Beliefs, int]:
    """`tables` are [layer, (first edge, end, is in the core)], [kind of place, edge], and
    [(where it starts, where its bit 0 is at rest), column]."""
    blocks, lifting, message_bits, sent_bits = sizes
    layers, edges, columns = tables
    beliefs, messages, checks = work
    unsent, parity = PUNCTURED_COLUMNS * lifting, -(-message_bits // lifting) * lifting
    systematic = message_bits - unsent
    packet = np.empty(blocks * message_bits // 8, np.uint8)
    sent = np.empty(blocks * sent_bits + 2 * WIDTH, np.int8)
    word = np.empty(columns.shape[1] * lifting + WIDTH, np.int8)
    whole = blocks * sent_bits // WIDTH * WIDTH
    for at in range(0, whole, WIDTH):
        lanes.store(lanes.quantize(soft_bits, at, scale, CHANNEL_LIMIT), sent, at)
    last = max(0, blocks * sent_bits - WIDTH)
    lanes.store(lanes.quantize(soft_bits, last, scale, CHANNEL_LIMIT), sent, last)
    made = 0
    for block in range(blocks):
        first = block * sent_bits
        _fill(word, 0, word.size, 0)
        _fill(word, message_bits, parity, CERTAIN)
        _copy(sent, first, word, unsent, systematic)
        _copy(sent, first + systematic, word, parity, sent_bits - systematic)
        for column in range(columns.shape[1]):
            for at in range((lifting - 1) // WIDTH * WIDTH, -1, -WIDTH):
                value = lanes.load(word, column * lifting + at)
                lanes.store(value, beliefs, columns[0, column] + at)
                lanes.store(value, beliefs, columns[0, column] + at + lifting)
        _fill(messages, 0, messages.size, 0)

        fewest, best_iteration = 2 * messages.size, 0
        for iteration in range(iterations):
            made += 1
            reads = _READ if iteration else _FIRST_READ
            failing = _iterate(layers, edges, reads, lifting, beliefs, messages, checks)
            if failing < fewest - (fewest >> PROGRESS_SHIFT):
                fewest, best_iteration = failing, iteration
            if stop_early and (
                _core_holds(layers, edges, lifting, beliefs)
                or iteration - best_iteration >= PATIENCE
            ):
                break

        for column in range(columns.shape[1]):
            for at in range(0, lifting, WIDTH):
                lanes.store(
                    lanes.load(beliefs, columns[1, column] + at), word, column * lifting + at
                )
        _copy(word, unsent, sent, first, systematic)
        _copy(word, parity, sent, first + systematic, sent_bits - systematic)
        for byte in range(message_bits // 8):
            packet[block * message_bits // 8 + byte] = REVERSED[
                lanes.sign_bits(lanes.load(word, 8 * byte)) & 255
            ]
    return packet, sent[: blocks * sent_bits], made


@subkernel
def _fill(target: Beliefs, start: int, stop: int, value: int) -> None:
    for at in range(start, stop):
        target[np.uint64(at)] = value


@subkernel
def _copy(source: Beliefs, start: int, target: Beliefs, to: int, count: int) -> None:
    for at in range(0, count - WIDTH, WIDTH):
        lanes.store(lanes.load(source, start + at), target, to + at)
    for at in range(max(0, count - WIDTH), count):
        target[np.uint64(to + at)] = source[np.uint64(start + at)]


@subkernel
def _iterate(
    layers: Indices,
    edges: Indices,
    reads: int,
    lifting: int,
    beliefs: Beliefs,
    messages: Beliefs,
    checks: Beliefs,
) -> int:
    """One pass over the rows. Returns how many checks failed as they were met.

    With q = belief − the check's last message, its new message to a bit has the sign of the
    product of the other bits' q. With a ≤ b ≤ c the least of all |q|, its size is b ⊞ c for the
    bit that gave a, and a ⊞ b ⊞ c for the rest. The new belief is q + that message.
    `messages` is [layer, vector, edge, lane], and holds q between the two loops.
    """
    vectors, failing = -(-lifting // WIDTH), 0
    for layer in range(len(layers)):
        first, end = np.uint64(layers[layer, 0]), np.uint64(layers[layer, 1])
        slot = layers[layer, 0] * vectors * WIDTH
        for at in range(0, lifting, WIDTH):
            least = second = third = lanes.broadcast(CERTAIN)
            sign = lanes.broadcast(0)
            for edge in range(first, end):
                belief = lanes.load(beliefs, edges[np.uint64(reads), edge] + at)
                q = lanes.subtract_signed(belief, lanes.load(messages, slot))
                lanes.store(q, messages, slot)
                size, sign, slot = lanes.magnitude(q), lanes.xor(sign, q), slot + WIDTH
                third = lanes.smaller(third, lanes.larger(second, size))
                second = lanes.smaller(second, lanes.larger(least, size))
                least = lanes.smaller(least, size)
            failing += lanes.count_ones(lanes.sign_bits(sign) & _real_lanes(lifting - at))
            others, limit = _box_plus(second, third), lanes.broadcast(MESSAGE_LIMIT)
            lanes.store(least, checks, 4 * at)
            lanes.store(lanes.smaller(others, limit), checks, 4 * at + WIDTH)
            lanes.store(lanes.smaller(_box_plus(least, others), limit), checks, 4 * at + 2 * WIDTH)
            lanes.store(sign, checks, 4 * at + 3 * WIDTH)
        # Backwards, so that a column's second copy overwrites the last vector's spare lanes.
        for at in range((vectors - 1) * WIDTH, -1, -WIDTH):
            least, to_least = lanes.load(checks, 4 * at), lanes.load(checks, 4 * at + WIDTH)
            to_rest, sign = (
                lanes.load(checks, 4 * at + 2 * WIDTH),
                lanes.load(checks, 4 * at + 3 * WIDTH),
            )
            slot = layers[layer, 0] * vectors * WIDTH + at * (layers[layer, 1] - layers[layer, 0])
            for edge in range(first, end):
                q = lanes.load(messages, slot)
                size = lanes.where_equal(lanes.magnitude(q), least, to_least, to_rest)
                message = lanes.signed_like(size, lanes.xor(sign, q))
                lanes.store(message, messages, slot)
                belief, place, slot = (
                    lanes.add_signed(q, message),
                    edges[_WRITE, edge] + at,
                    slot + WIDTH,
                )
                lanes.store(belief, beliefs, place)
                lanes.store(belief, beliefs, place + lifting)
    return failing


@subkernel
def _box_plus(a: ByteLanes, b: ByteLanes) -> ByteLanes:
    """a ⊞ b = min(a, b) − f(|a − b|) + f(a + b), with a straight line for f(x) = ln(1 + e⁻ˣ)."""
    low, high, reach = lanes.smaller(a, b), lanes.larger(a, b), lanes.broadcast(CORRECTION_REACH)
    near = lanes.quarter(lanes.subtract(reach, lanes.subtract(high, low)))
    return lanes.subtract(
        lanes.add(low, lanes.quarter(lanes.subtract(reach, lanes.add(a, b)))), near
    )


@subkernel
def _real_lanes(remaining: int) -> int:
    return (1 << min(remaining, WIDTH)) - 1


@subkernel
def _core_holds(layers: Indices, edges: Indices, lifting: int, beliefs: Beliefs) -> bool:
    """Whether the signs satisfy the core's checks, which cover every bit of the message."""
    for layer in range(len(layers)):
        for at in range(0, lifting * layers[layer, 2], WIDTH):
            sign = lanes.broadcast(0)
            for edge in range(layers[layer, 0], layers[layer, 1]):
                sign = lanes.xor(sign, lanes.load(beliefs, edges[_READ_AT_REST, edge] + at))
            if lanes.sign_bits(sign) & _real_lanes(lifting - at):
                return False
    return True
