"""How the decoders' narrow integers become LLVM vectors, which exist only inside a kernel.

Arrays are C-contiguous, and are indexed flat, in their own elements. No index is checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from beamlock.simd.lanes import shuffle

ARRAY = None
"""Stands for any array among an operation's arguments."""
REVERSED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little"))
"""Each byte with its bits reversed: a mask has its first lane lowest, a packet its highest."""


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, bits: int, count: int) -> None:
        self.bits, self.count = bits, count
        super().__init__(f"int{bits}x{count}")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(kind.bits), kind.count))


register_model(VectorType)(_VectorModel)


def operation(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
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


def call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values
    )


def address(builder: Any, array: Any, at: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array, [at]), kind.as_pointer())


def splat(builder: Any, scalar: Any, count: int) -> Any:
    vector = ir.VectorType(scalar.type, count)(ir.Undefined)
    vector = builder.insert_element(vector, scalar, cgutils.int32_t(0))
    return shuffle(builder, vector, vector, [0] * count)


def quantize(builder: Any, array: Any, at: Any, scale: Any, limit: Any, kind: Any) -> Any:
    """Floats times `scale`, rounded, within ±`limit`, as a vector of that kind."""
    count = kind.count
    values = builder.load(address(builder, array, at, ir.VectorType(scale.type, count)), align=4)
    values = builder.fmul(values, splat(builder, scale, count))
    for relation, bound in (("<", limit), (">", builder.fneg(limit))):  # a NaN ends at the limit
        bound = splat(builder, bound, count)
        values = builder.select(builder.fcmp_ordered(relation, values, bound), values, bound)
    values = call(builder, f"rint.v{count}f32", values)
    return builder.trunc(builder.fptosi(values, ir.VectorType(cgutils.int32_t, count)), kind)
