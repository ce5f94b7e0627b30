"""The 64 states' path metrics as one vector of 16-bit integers, and eight steps of the trellis.

A state is the last six inputs, the newest highest.
"""

from typing import Any

from llvmlite import ir
from numba import types

from beamlock.coding.convolutional import GENERATORS, TAIL_BITS
from beamlock.simd.integers import ARRAY, VectorType, address, call, operation, quantize, splat
from beamlock.simd.lanes import shuffle

STEPS = 8
SOFT_LIMIT = 800
"""Metrics lie within 24 soft bits of state 0's, and move by 16 in eight steps: 40 must fit."""
_STATES = 1 << TAIL_BITS
_HALF = _STATES // 2
_WORD = ir.IntType(16)
_METRICS, _SOFT = VectorType(16, _STATES), VectorType(16, 2 * STEPS)
_UNREACHED = -24 * SOFT_LIMIT
# The two outputs, as a number, when input 0 follows each even state.
_OUTPUTS = [
    sum((state & generator).bit_count() % 2 << at for at, generator in enumerate(GENERATORS))
    for state in range(0, _STATES, 2)
]


def _words(values: list[int]) -> Any:
    return ir.VectorType(_WORD, len(values))(values)


def _start(builder: Any, state: Any) -> Any:
    return builder.insert_element(_words([_UNREACHED] * _STATES), _WORD(0), state)


def _soft_bits(builder: Any, array: Any, at: Any, scale: Any) -> Any:
    limit = scale.type(SOFT_LIMIT)
    return quantize(builder, array, at, scale, limit, ir.VectorType(_WORD, 2 * STEPS))


def _advance(builder: Any, metrics: Any, soft: Any, choices: Any, at: Any) -> Any:
    """With g the gain of input 0 after state 2s, which is ±x ± y for the soft bits x and y:

        m′[s] = max(m[2s] + g, m[2s + 1] − g),    m′[s + 32] = max(m[2s] − g, m[2s + 1] + g).

    One gain serves all four, because both generators weigh the newest and the oldest bit.
    """

    def pick(vector: Any, places: Any) -> Any:
        return shuffle(builder, vector, vector, list(places))

    first, second = (
        builder.mul(
            pick(soft, (2 * (i // 4) + bit for i in range(4 * STEPS))),
            _words([2 * (i >> bit & 1) - 1 for i in range(4 * STEPS)]),
        )
        for bit in range(2)
    )
    gains = builder.add(first, second)  # [step, the two outputs]
    for step in range(STEPS):
        gain = pick(gains, (4 * step + outputs for outputs in _OUTPUTS))
        even, odd = (pick(metrics, range(oldest, _STATES, 2)) for oldest in range(2))
        best = []
        for bit, (plus, minus) in enumerate(
            [(builder.add, builder.sub), (builder.sub, builder.add)]
        ):
            from_even, from_odd = plus(even, gain), minus(odd, gain)
            mask = builder.bitcast(builder.icmp_signed(">", from_odd, from_even), ir.IntType(_HALF))
            place = builder.gep(address(builder, choices, at, mask.type), [at.type(2 * step + bit)])
            builder.store(mask, place)
            best.append(call(builder, f"smax.v{_HALF}i16", from_even, from_odd))
        metrics = shuffle(builder, best[0], best[1], list(range(_STATES)))
    return builder.sub(metrics, splat(builder, builder.extract_element(metrics, _WORD(0)), _STATES))


start = operation(_METRICS, (types.intp,), _start)
"""start(state): the metrics where all paths begin in it."""
soft_bits = operation(_SOFT, (ARRAY, types.intp, types.float32), _soft_bits)
"""soft_bits(floats, at, scale): those of eight steps, scaled and rounded."""
advance = operation(_METRICS, (_METRICS, _SOFT, ARRAY, types.intp), _advance)
"""advance(metrics, soft, choices, at): the metrics eight steps on.

Bit s of the uint64 `choices[at + step]` is the oldest bit of the state from which s was reached.
"""
