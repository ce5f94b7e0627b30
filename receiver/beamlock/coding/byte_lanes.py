"""A Numba value that holds 32 bytes, and the arithmetic that decoders need on it.

Whether the bytes have a sign is up to each operation.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from beamlock.simd import integers
from beamlock.simd.integers import ARRAY, VectorType, address, call, operation, splat

WIDTH = 32
_VECTOR = ir.VectorType(ir.IntType(8), WIDTH)
_BYTES = VectorType(8, WIDTH)

ByteLanes = Any


def _pairwise(name: str) -> Any:
    return operation(
        _BYTES, (_BYTES, _BYTES), lambda builder, a, b: call(builder, f"{name}.v32i8", a, b)
    )


def _is_negative(builder: Any, a: Any) -> Any:
    return builder.icmp_signed("<", a, _VECTOR([0] * WIDTH))


def _signed_like(builder: Any, a: Any, sign: Any) -> Any:
    flip = builder.sext(_is_negative(builder, sign), _VECTOR)
    return builder.sub(builder.xor(a, flip), flip)


load = operation(
    _BYTES,
    (ARRAY, types.intp),
    lambda builder, a, at: builder.load(address(builder, a, at, _VECTOR), align=1),
)
"""load(array, at)"""
store = operation(
    types.none,
    (_BYTES, ARRAY, types.intp),
    lambda builder, value, a, at: builder.store(value, address(builder, a, at, _VECTOR), align=1),
)
"""store(value, array, at)"""
quantize = operation(
    _BYTES,
    (ARRAY, types.intp, types.float32, types.float32),
    partial(integers.quantize, kind=_VECTOR),
)
"""quantize(floats, at, scale, limit): 32 of them times `scale`, rounded, within ±`limit`."""
broadcast = operation(_BYTES, (types.uint8,), partial(splat, count=WIDTH))

# These saturate: with a sign at −128 and 127, and without at 0 and 255.
add_signed, subtract_signed = _pairwise("sadd.sat"), _pairwise("ssub.sat")
add, subtract = _pairwise("uadd.sat"), _pairwise("usub.sat")
smaller, larger = _pairwise("umin"), _pairwise("umax")
xor = operation(_BYTES, (_BYTES, _BYTES), lambda builder, a, b: builder.xor(a, b))
quarter = operation(_BYTES, (_BYTES,), lambda builder, a: builder.lshr(a, _VECTOR([2] * WIDTH)))
magnitude = operation(
    _BYTES, (_BYTES,), lambda builder, a: call(builder, "abs.v32i8", a, cgutils.false_bit)
)
signed_like = operation(_BYTES, (_BYTES, _BYTES), _signed_like)
"""signed_like(a, sign): −a where `sign` is negative, and a elsewhere."""
where_equal = operation(
    _BYTES,
    (_BYTES,) * 4,
    lambda builder, a, b, then, other: builder.select(builder.icmp_signed("==", a, b), then, other),
)
"""where_equal(a, b, then, otherwise)"""
sign_bits = operation(
    types.uint32,
    (_BYTES,),
    lambda builder, a: builder.bitcast(_is_negative(builder, a), cgutils.int32_t),
)
"""Bit i says that lane i is negative."""
count_ones = operation(types.uint32, (types.uint32,), lambda builder, a: builder.ctpop(a))
