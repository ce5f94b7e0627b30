"""Compiling many kernels at once, in forks of this process."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from multiprocessing.connection import wait
from types import FunctionType
from typing import Any

from beamlock.cores import core_count
from beamlock.forking import Child
from beamlock.simd.jit.fingerprint import reached
from beamlock.simd.jit.machine_code import become_compiler, compile_kernel

# Each compiles anew what its kernels share, and holds half a gigabyte. More would gain little.
_MOST_COMPILERS = 8

Work = tuple[FunctionType, tuple[Any, ...], str]
"""The arguments of `compile_kernel`."""


def compile_all(work: Sequence[Work]) -> Iterator[tuple[int, bytes]]:
    """Each kernel's place in `work` and its code, as they are finished."""

    def start() -> Callable[[int], bytes | str]:
        become_compiler()
        return answer

    def answer(index: int) -> bytes | str:
        try:
            return compile_kernel(*work[index])
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    count = min(core_count(), _MOST_COMPILERS, len(work))
    # Neighbours share subkernels, so each compiler has a run of its own, and then helps another.
    # The largest come first, so that none is left to be compiled alone at the end.
    edges = [n * len(work) // count for n in range(count + 1)]
    runs = [
        deque(sorted(range(*ends), key=lambda index: -_size(work[index][0])))
        for ends in pairwise(edges)
    ]
    busy: dict[Any, tuple[Child, deque[int], int]] = {}

    def give(child: Child, own: deque[int]) -> None:
        if longest := max(runs, key=len):
            index = own.popleft() if own else longest.pop()
            busy[child.line] = child, own, index
            child.send(index)

    with ExitStack() as stack:
        for run in runs:
            child = Child(start)
            stack.callback(child.end)
            give(child, run)
        while busy:
            for line in wait(busy):
                child, own, index = busy.pop(line)
                compiled = child.receive() or f"the compiler {child.end()}; is memory short?"
                if isinstance(compiled, str):
                    raise RuntimeError(f"cannot compile {work[index][0].__name__}: {compiled}")
                give(child, own)
                yield index, compiled


def _size(function: FunctionType) -> int:
    """Of its bytecode and its subkernels', which is what compiling takes time for."""
    parts = [function, *(each for each in reached(function) if isinstance(each, FunctionType))]
    return sum(len(part.__code__.co_code) for part in parts)
