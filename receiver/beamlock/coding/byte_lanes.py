"""A Numba value that holds 32 bytes, and the arithmetic that decoders need on it.

Like the lanes of `beamlock.simd` it is an LLVM vector, and exists only inside a kernel. Whether
the bytes have a sign is up to each operation. Arrays are C-contiguous, and are indexed flat, in
their own elements. No index is checked.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from beamlock.simd.jit import Function, kernel
from beamlock.simd.lanes import shuffle

WIDTH = 32
_VECTOR = ir.VectorType(ir.IntType(8), WIDTH)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_STAMP = zlib.crc32(Path(__file__).read_bytes())

ByteLanes = Any


def byte_kernel(function: Function) -> Function:
    """`kernel`, whose cached code is also dropped when this file changes."""
    function.__qualname__ += f"_{_STAMP:08x}"
    return kernel(function)


class _BytesType(types.Type):  # type: ignore[misc]
    pass


class _BytesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _BytesType) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_BytesType)(_BytesModel)
_BYTES = _BytesType("byte_lanes")
_ARRAY = None  # stands for any array among an operation's arguments


def _operation(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """`emit` takes the builder and the arguments' values; an array comes as a pointer."""

    def define(*given: Any) -> Any:
        kinds = [wanted or kind for wanted, kind in zip(arguments, given, strict=True)]

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            values = [
                value if wanted else context.make_array(kind)(context, builder, value).data
                for wanted, kind, value in zip(arguments, kinds, values, strict=True)
            ]
            value = emit(builder, *values)
            return context.get_dummy_value() if result == types.none else value

        return result(*kinds), lower

    # Numba reads the number of arguments from the function's own signature.
    forms = (
        lambda _, a: define(a),
        lambda _, a, b: define(a, b),
        lambda _, a, b, c: define(a, b, c),
        lambda _, a, b, c, d: define(a, b, c, d),
    )
    return intrinsic(forms[len(arguments) - 1])


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values
    )


def _pairwise(name: str) -> Any:
    return _operation(
        _BYTES, (_BYTES, _BYTES), lambda builder, a, b: _call(builder, f"{name}.v32i8", a, b)
    )


def _address(builder: Any, array: Any, at: Any, kind: Any = _VECTOR) -> Any:
    return builder.bitcast(builder.gep(array, [at]), kind.as_pointer())


def _splat(builder: Any, scalar: Any) -> Any:
    vector = ir.VectorType(scalar.type, WIDTH)(ir.Undefined)
    vector = builder.insert_element(vector, scalar, cgutils.int32_t(0))
    return shuffle(builder, vector, vector, [0] * WIDTH)


def _is_negative(builder: Any, a: Any) -> Any:
    return builder.icmp_signed("<", a, _VECTOR([0] * WIDTH))


def _signed_like(builder: Any, a: Any, sign: Any) -> Any:
    flip = builder.sext(_is_negative(builder, sign), _VECTOR)
    return builder.sub(builder.xor(a, flip), flip)


def _quantize(builder: Any, array: Any, at: Any, scale: Any, limit: Any) -> Any:
    values = builder.load(_address(builder, array, at, _FLOATS), align=4)
    values = builder.fmul(values, _splat(builder, scale))
    for relation, bound in (("<", limit), (">", builder.fneg(limit))):  # a NaN ends at the limit
        bound = _splat(builder, bound)
        values = builder.select(builder.fcmp_ordered(relation, values, bound), values, bound)
    whole = builder.fptosi(
        _call(builder, "rint.v32f32", values), ir.VectorType(cgutils.int32_t, WIDTH)
    )
    return builder.trunc(whole, _VECTOR)


load = _operation(
    _BYTES,
    (_ARRAY, types.intp),
    lambda builder, a, at: builder.load(_address(builder, a, at), align=1),
)
"""load(array, at)"""
store = _operation(
    types.none,
    (_BYTES, _ARRAY, types.intp),
    lambda builder, value, a, at: builder.store(value, _address(builder, a, at), align=1),
)
"""store(value, array, at)"""
quantize = _operation(_BYTES, (_ARRAY, types.intp, types.float32, types.float32), _quantize)
"""quantize(floats, at, scale, limit): 32 of them times `scale`, rounded, within ±`limit`."""
broadcast = _operation(_BYTES, (types.uint8,), _splat)

# These saturate: with a sign at −128 and 127, and without at 0 and 255.
add_signed, subtract_signed = _pairwise("sadd.sat"), _pairwise("ssub.sat")
add, subtract = _pairwise("uadd.sat"), _pairwise("usub.sat")
smaller, larger = _pairwise("umin"), _pairwise("umax")
xor = _operation(_BYTES, (_BYTES, _BYTES), lambda builder, a, b: builder.xor(a, b))
quarter = _operation(_BYTES, (_BYTES,), lambda builder, a: builder.lshr(a, _VECTOR([2] * WIDTH)))
magnitude = _operation(
    _BYTES, (_BYTES,), lambda builder, a: _call(builder, "abs.v32i8", a, cgutils.false_bit)
)
signed_like = _operation(_BYTES, (_BYTES, _BYTES), _signed_like)
"""signed_like(a, sign): −a where `sign` is negative, and a elsewhere."""
where_equal = _operation(
    _BYTES,
    (_BYTES,) * 4,
    lambda builder, a, b, then, other: builder.select(builder.icmp_signed("==", a, b), then, other),
)
"""where_equal(a, b, then, otherwise)"""
sign_bits = _operation(
    types.uint32,
    (_BYTES,),
    lambda builder, a: builder.bitcast(_is_negative(builder, a), cgutils.int32_t),
)
"""Bit i says that lane i is negative."""
count_ones = _operation(types.uint32, (types.uint32,), lambda builder, a: builder.ctpop(a))
