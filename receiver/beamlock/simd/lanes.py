"""Numba values that hold 16 real or 16 complex numbers, and their arithmetic.

LLVM's loop vectorizer gives up on short loops and on complex numbers. These types are LLVM
vectors from the start, which it lowers to whatever the processor has: AVX-512, AVX2, SSE or NEON.
Scalars broadcast. Everything here exists only inside a kernel.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
_HOST = binding.get_host_cpu_features().flatten()
IS_WIDE = "+avx512f" in (_HOST if config.CPU_FEATURES is None else config.CPU_FEATURES)
"""Whether one register holds all lanes. If not, kernels keep fewer values in hand at a time."""
PART = LANES if IS_WIDE else LANES // 2
VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FUSE = ("contract", "nsz", "reassoc")

Lanes = Any
Parts = tuple[Any, Any]
"""LLVM values of the real part and the imaginary part, which is None for a real number."""


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__("complex_lanes" if is_complex else "real_lanes")


REAL, COMPLEX = LanesType(False), LanesType(True)


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        layout = ir.LiteralStructType([VECTOR, VECTOR]) if kind.is_complex else VECTOR
        super().__init__(manager, kind, layout)


register_model(LanesType)(_LanesModel)


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _splat(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return shuffle(builder, vector, vector, [0] * LANES)


def parts_of(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """Take lanes apart, or broadcast a scalar."""
    if kind == REAL:
        return value, None
    if kind == COMPLEX:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if isinstance(kind, types.Complex):
        value = context.cast(builder, value, kind, types.complex64)
        number = context.make_complex(builder, types.complex64, value)
        return _splat(builder, number.real), _splat(builder, number.imag)
    return _splat(builder, context.cast(builder, value, kind, types.float32)), None


def value_of(builder: Any, parts: Parts) -> Any:
    return parts[0] if parts[1] is None else cgutils.make_anonymous_struct(builder, parts)


def _widest(*kinds: Any) -> LanesType:
    return COMPLEX if any(k == COMPLEX or isinstance(k, types.Complex) for k in kinds) else REAL


def _define(function: Any, arity: int, emit: Callable[..., Parts], result: Any = None) -> None:
    """Teach Numba `function` on lanes. `emit` builds it from the arguments' parts."""

    def infer(*kinds: Any) -> Any:
        numeric = all(isinstance(kind, LanesType | types.Number) for kind in kinds)
        if numeric and any(isinstance(kind, LanesType) for kind in kinds):
            return result or _widest(*kinds)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return value_of(builder, emit(builder, *(parts_of(context, builder, *p) for p in pairs)))

    if arity == 1:
        type_callable(function)(lambda _: lambda a: infer(a))
        lower_builtin(function, LanesType)(lower)
        return
    type_callable(function)(lambda _: lambda a, b: infer(a, b))
    for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *kinds)(lower)


def _operation(name: str, arity: int, emit: Callable[..., Parts], result: Any = None) -> Any:
    def operation(*_: Any) -> Any:
        raise TypeError(f"{name} works only inside a kernel")

    operation.__name__ = operation.__qualname__ = name
    _define(operation, arity, emit, result)
    return operation


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    real = builder.fadd(a[0], b[0], flags=_FUSE)
    if a[1] is None or b[1] is None:
        return real, b[1] if a[1] is None else a[1]
    return real, builder.fadd(a[1], b[1], flags=_FUSE)


def _negate(builder: Any, a: Parts) -> Parts:
    return builder.fneg(a[0]), None if a[1] is None else builder.fneg(a[1])


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, _negate(builder, b))


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    def times(x: Any, y: Any) -> Any:
        return None if x is None or y is None else builder.fmul(x, y, flags=_FUSE)

    straight = times(a[0], b[0]), times(a[0], b[1])
    if a[1] is None:
        return straight
    if b[1] is None:
        return straight[0], times(a[1], b[0])
    return _add(builder, straight, (builder.fneg(times(a[1], b[1])), times(a[1], b[0])))


def _conjugate(builder: Any, a: Parts) -> Parts:
    return a[0], builder.fneg(a[1])


def _dot(builder: Any, a: Parts, b: Parts) -> Parts:
    return _multiply(builder, _conjugate(builder, a), b)[0], None


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    assert b[1] is None, "lanes divide only by real numbers"
    return builder.fdiv(a[0], b[0]), None if a[1] is None else builder.fdiv(a[1], b[0])


def _keep_first_if(relation: str) -> Callable[..., Parts]:
    return lambda builder, a, b: (
        builder.select(builder.fcmp_ordered(relation, a[0], b[0]), a[0], b[0]),
        None,
    )


def _llvm(name: str) -> Callable[..., Parts]:
    def emit(builder: Any, a: Parts) -> Parts:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v16f32")
        return builder.call(function, [a[0]]), None

    return emit


def weave(builder: Any, first: Any, second: Any, half: int, run: int = LANES) -> Any:
    """Alternate the lanes of one half of `first` and of `second`, within each `run` of lanes."""
    picks = [half * run // 2 + lane // 2 + lane % 2 * LANES for lane in range(run)]
    return shuffle(builder, first, second, [at + p for at in range(0, LANES, run) for p in picks])


for _functions, _emit in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv, operator.itruediv), _divide),
):
    for _function in _functions:
        _define(_function, 2, _emit)
_define(operator.neg, 1, _negate)

conj = _operation("conj", 1, _conjugate)
real = _operation("real", 1, lambda _, a: (a[0], None), REAL)
imag = _operation("imag", 1, lambda _, a: (a[1], None), REAL)
join = _operation("join", 2, lambda _, a, b: (a[0], b[0]), COMPLEX)
times_j = _operation("times_j", 1, lambda builder, a: (builder.fneg(a[1]), a[0]))
power = _operation("power", 1, lambda builder, a: _dot(builder, a, a), REAL)
dot = _operation("dot", 2, _dot, REAL)
"""Re(conj(a)·b) in each lane."""
larger = _operation("larger", 2, _keep_first_if(">"))
smaller = _operation("smaller", 2, _keep_first_if("<"))
magnitude = _operation("magnitude", 1, _llvm("fabs"))
nearest = _operation("nearest", 1, _llvm("rint"))
root = _operation("root", 1, _llvm("sqrt"))
weave_low = _operation("weave_low", 2, lambda builder, a, b: (weave(builder, a[0], b[0], 0), None))
weave_high = _operation(
    "weave_high", 2, lambda builder, a, b: (weave(builder, a[0], b[0], 1), None)
)
