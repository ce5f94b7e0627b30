"""From a kernel's annotations to Numba's types, and whether a call's arguments fit them."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin

import numpy as np
from numba import from_dtype, types

_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


def declared_types(function: Callable[..., Any]) -> dict[str, Any]:
    """Each argument's type. An array's annotation must give its rank, as `Samples2` does."""
    parameters = inspect.signature(function).parameters.values()
    return {each.name: _numba_type(each.annotation) for each in parameters}


def _numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        array, rank = get_args(annotation)
        # The last argument of NDArray[T] is T, or dtype[T], by NumPy's version.
        element = get_args(array)[-1]
        return types.Array(from_dtype(np.dtype((get_args(element) or [element])[0])), rank, "C")
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types(list(map(_numba_type, get_args(annotation))))
    if hasattr(annotation, "_fields"):
        members = map(_numba_type, inspect.get_annotations(annotation).values())
        return types.BaseTuple.from_types(list(members), annotation)
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    raise TypeError(f"a kernel cannot take {annotation}; give an array's rank, as Samples2 does")


def fits(given: Any, declared: Any) -> bool:
    """Whether the machine code for `declared` reads a value of the type `given` rightly."""
    if isinstance(declared, types.Array):
        return isinstance(given, types.Array) and given.copy(readonly=False) == declared
    if isinstance(declared, types.BaseTuple):
        is_as_long = isinstance(given, types.BaseTuple) and len(given) == len(declared)
        return is_as_long and all(map(fits, given, declared))
    narrower = (types.Integer, types.Float) if isinstance(declared, types.Float) else type(declared)
    return isinstance(given, narrower)
