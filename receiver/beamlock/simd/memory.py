"""Moving lanes between registers, arrays and scalars.

Lanes live in C-contiguous float32 arrays: real ones as [..., 16], complex ones as [..., 2, 16].
`load` and `store` take the leading indices. No index is checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beamlock.dtypes import Floats
from beamlock.simd.lanes import (
    COMPLEX,
    IS_WIDE,
    LANES,
    PART,
    REAL,
    VECTOR,
    parts_of,
    shuffle,
    value_of,
    weave,
)

_INDEX = ir.IntType(64)
# Without AVX-512, only shuffles within runs of four floats are cheap.
_RUN = LANES if IS_WIDE else 4


def vectors_for(count: int) -> int:
    """How many vectors hold `count` numbers."""
    return -(-count // LANES)


def real_lanes(*shape: int) -> Floats:
    """Zeros of shape [*shape, 16], each vector on one cache line."""
    size = int(np.prod(shape, dtype=np.int64)) * LANES
    spare = np.zeros(size + LANES, np.float32)
    skip = -spare.ctypes.data // 4 % LANES
    return spare[skip : skip + size].reshape(*shape, LANES)


def complex_lanes(*shape: int) -> Floats:
    return real_lanes(*shape, 2)


def _vector_at(builder: Any, floats: Any, offset: Any, width: int = LANES) -> Any:
    kind = ir.VectorType(ir.FloatType(), width)
    return builder.bitcast(builder.gep(floats, [offset]), kind.as_pointer())


def _concatenate(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        picks = list(range(2 * vectors[0].type.count))
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [shuffle(builder, first, second, picks) for first, second in pairs]
    return vectors[0]


def _field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    """Of an array's structure. Numba's own way makes several times as much code to compile."""
    return builder.extract_value(array, context.data_model_manager[kind].get_field_position(name))


def _element(context: Any, builder: Any, kind: Any, array: Any, kinds: Any, indices: Any) -> Any:
    """The address of `array[*indices]`, as a pointer to floats."""
    strides = _field(context, builder, kind, array, "strides")
    address = builder.bitcast(_field(context, builder, kind, array, "data"), cgutils.voidptr_t)
    for axis, index in enumerate(cgutils.unpack_tuple(builder, indices)):
        index = context.cast(builder, index, kinds[axis], types.intp)
        address = builder.gep(address, [builder.mul(index, builder.extract_value(strides, axis))])
    return builder.bitcast(address, ir.FloatType().as_pointer())


def _kind_at(array: Any, indices: Any) -> Any:
    """What `load` gives: a run of a complex64 array's last axis is complex lanes too."""
    if array.dtype == types.complex64:
        return COMPLEX
    return COMPLEX if array.ndim - len(indices) == 2 else REAL


def _load(_: Any, array: Any, *indices: Any) -> Any:
    result = _kind_at(array, indices)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = _element(context, builder, array, values[0], indices, values[1])
        first = builder.load(_vector_at(builder, floats, _INDEX(0)), align=4)
        if result == REAL:
            return first
        second = builder.load(_vector_at(builder, floats, _INDEX(LANES)), align=4)
        if array.dtype == types.complex64:
            first, second = (
                shuffle(builder, first, second, list(range(part, 2 * LANES, 2))) for part in (0, 1)
            )
        return value_of(builder, (first, second))

    return result(array, types.StarArgTuple.from_types(indices)), emit


def _store(_: Any, value: Any, array: Any, *indices: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = _element(context, builder, array, values[1], indices, values[2])
        first, second = parts_of(context, builder, value, values[0])
        if _kind_at(array, indices) == COMPLEX and second is None:
            second = VECTOR([0.0] * LANES)
        if array.dtype == types.complex64:
            first, second = (weave(builder, first, second, half) for half in (0, 1))
        builder.store(first, _vector_at(builder, floats, _INDEX(0)), align=4)
        if second is not None:
            builder.store(second, _vector_at(builder, floats, _INDEX(LANES)), align=4)
        return context.get_dummy_value()

    if _kind_at(array, indices) == REAL and value == COMPLEX:
        return None
    return types.none(value, array, types.StarArgTuple.from_types(indices)), emit


def _part_pointers(context: Any, builder: Any, kind: Any, array: Any, row: Any, lane: Any) -> Any:
    data = _field(context, builder, kind, array, "data")
    floats = builder.gep(data, [builder.add(builder.mul(row, _INDEX(2 * LANES)), lane)])
    return [_vector_at(builder, floats, _INDEX(at), PART) for at in (0, LANES)]


def _load_part(_: Any, array: Any, row: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = (builder.load(p, align=4) for p in _part_pointers(context, builder, array, *values))
        real, imag = (_concatenate(builder, [part] * (LANES // PART)) for part in parts)
        return value_of(builder, (real, imag))

    return COMPLEX(array, types.intp, types.intp), emit


def _store_part(_: Any, value: Any, array: Any, row: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _part_pointers(context, builder, array, *values[1:])
        for part, at in zip(parts_of(context, builder, COMPLEX, values[0]), pointers, strict=True):
            builder.store(shuffle(builder, part, part, list(range(PART))), at, align=4)
        return context.get_dummy_value()

    return types.none(COMPLEX, array, types.intp, types.intp), emit


def _broadcast(_: Any, scalar: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return value_of(builder, parts_of(context, builder, scalar, values[0]))

    return (COMPLEX if isinstance(scalar, types.Complex) else REAL)(scalar), emit


def _total(_: Any, value: Any) -> Any:
    def add_up(builder: Any, vector: Any) -> Any:
        for width in 8, 4, 2, 1:
            halves = (list(range(first, first + width)) for first in (0, width))
            vector = builder.fadd(*(shuffle(builder, vector, vector, half) for half in halves))
        return builder.extract_element(vector, _INDEX(0))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = parts_of(context, builder, value, values[0])
        if second is None:
            return add_up(builder, first)
        number = context.make_complex(builder, types.complex64)
        number.real, number.imag = add_up(builder, first), add_up(builder, second)
        return number._getvalue()

    return (types.complex64 if value == COMPLEX else types.float32)(value), emit


def _greater_bits(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(LANES))

    return types.uint16(REAL, REAL), emit


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the second-level cache, as data.
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


def _transpose(
    _: Any, source: Any, start: Any, step: Any, rows: Any, target: Any, at: Any, stride: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def floats(position: int) -> Any:
            view = context.make_array(signature.args[position])(context, builder, values[position])
            return builder.bitcast(view.data, ir.FloatType().as_pointer())

        last, firsts = builder.sub(values[3], _INDEX(1)), []
        for row in map(_INDEX, range(LANES)):
            row = builder.select(builder.icmp_signed("<", row, last), row, last)
            firsts.append(
                builder.gep(floats(0), [builder.add(values[1], builder.mul(row, values[2]))])
            )
        for column in range(0, LANES, _RUN):
            runs = [
                builder.load(_vector_at(builder, f, _INDEX(column), _RUN), align=4) for f in firsts
            ]
            tile = [_concatenate(builder, runs[row::_RUN]) for row in range(_RUN)]
            for _round in range(_RUN.bit_length() - 1):
                tile = [
                    weave(builder, tile[i // 2], tile[(i + _RUN) // 2], i % 2, _RUN)
                    for i in range(_RUN)
                ]
            for row, vector in enumerate(tile, column):
                offset = builder.add(values[5], builder.mul(_INDEX(row), values[6]))
                builder.store(vector, _vector_at(builder, floats(4), offset), align=4)
        return context.get_dummy_value()

    index = types.intp
    return types.none(source, index, index, index, target, index, index), emit


load: Any = intrinsic(_load)
"""load(array, *indices): the lanes there, or 16 neighbours on the last axis if it is indexed."""
store: Any = intrinsic(_store)
"""store(value, array, *indices): the reverse of `load`."""
load_part: Any = intrinsic(_load_part)
"""load_part(rows, row, lane): `PART` complex lanes from `lane` on, for `store_part` alone."""
store_part: Any = intrinsic(_store_part)
"""store_part(value, rows, row, lane): the other lanes are never computed, which frees registers."""
broadcast: Any = intrinsic(_broadcast)
"""broadcast(scalar): the same number in every lane."""
total: Any = intrinsic(_total)
"""total(lanes): their sum."""
greater_bits: Any = intrinsic(_greater_bits)
"""greater_bits(a, b): a 16-bit mask whose bit i says that a is greater in lane i."""
prefetch: Any = intrinsic(_prefetch)
"""prefetch(array, at): ask for the cache line of that flat index, which may lie outside."""
transpose: Any = intrinsic(_transpose)
"""transpose(source, start, step, rows, target, at, stride): a 16 × 16 tile, counted in floats.

Rows beyond `rows` repeat the last one, so nothing past them is read.
"""
