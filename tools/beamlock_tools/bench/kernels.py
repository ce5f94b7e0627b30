"""Whether the Numba kernels that take the time use the vector units."""

import cProfile
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from beamlock.forking import Child
from beamlock.simd.jit.kernels import KERNELS, Kernel
from beamlock.simd.jit.machine_code import assembly, become_compiler
from beamlock_tools.bench.figures import Figure, skipped
from beamlock_tools.bench.session import Session

_X86 = re.compile(
    r"^\s*v?(?:add|sub|addsub|mul|div|sqrt|min|max|rcp\d*|rsqrt\d*|round|rndscale|cmp\w*|fn?m\w+)"
    r"([ps])[sd]\s+(.*)$",
    re.MULTILINE,
)
_ARM = re.compile(
    r"^\s*f(?:add|sub|n?mul|div|sqrt|min\w*|max\w*|ml[as]|n?madd|n?msub|cm\w+|rint\w)\s+(.*)$",
    re.MULTILINE,
)
_X86_REGISTERS = {"zmm": 512, "ymm": 256, "xmm": 128}


class Instructions(NamedTuple):
    scalar: int
    packed: Counter[int]
    """By the registers' width in bits."""


def count_float_instructions(assembly: str) -> Instructions:
    """Arithmetic and comparisons for x86-64 or AArch64. Moves and shuffles are left out."""
    widths = [
        next(bits for name, bits in _X86_REGISTERS.items() if name in operands) * (kind == "p")
        for kind, operands in _X86.findall(assembly)
    ]
    for operands in _ARM.findall(assembly):
        widths.append(128 if re.search(r"\.(4s|2d)", operands) else 64 * (".2s" in operands))
    return Instructions(widths.count(0), Counter(width for width in widths if width))


def assembly_of(kernel: Kernel) -> str:
    """With that of the kernels whose machine code it calls. They are compiled afresh."""

    def start() -> Callable[[None], str]:
        become_compiler()
        return lambda _: "".join(
            assembly(each.py_func, each.argument_types) for each in kernel.needs
        )

    compiler = Child(start)
    try:
        compiler.send(None)
        compiler.line.poll(None)
        return str(compiler.receive() or "")
    finally:
        compiler.end()


def kernels(session: Session) -> Iterator[Figure]:
    """float instructions in the assembly of the kernels that take most time, and of what they call,
    as written and not as run; cached kernels cannot be inspected, so these are compiled afresh"""
    shares: dict[Any, float] = defaultdict(float)
    for workload in session.workloads:
        loop = session.loop(workload)
        receiver = session.warm_up(loop)
        with cProfile.Profile() as profile:
            receiver.decode(loop.samples)
        entries = profile.getstats()
        whole_s = sum(entry.inlinetime for entry in entries) * len(session.workloads)
        known = {each.py_func.__code__: each for each in KERNELS}
        for entry in entries:
            if entry.code in known:
                shares[known[entry.code]] += entry.inlinetime / whole_s
    if not shares:
        yield skipped("Numba", "kernels", "the profiler saw none")
    for kernel, share in sorted(shares.items(), key=lambda item: -item[1])[
        : session.effort.kernels
    ]:
        module, name = kernel.py_func.__module__.removeprefix("beamlock."), kernel.__name__
        session.say(f"compiling {module}.{name}")
        scalar, packed = count_float_instructions(assembly_of(kernel))
        widths = ", ".join(f"{packed[bits]} of {bits} bits" for bits in sorted(packed)[::-1])
        note = f"packed: {widths or 'none'}; scalar: {scalar}; {share:.0%} of the time"
        details = {f"packed_{bits}": float(count) for bits, count in packed.items()}
        details |= {"scalar": scalar, "time_share": share}
        percent = 100 * packed.total() / max(packed.total() + scalar, 1)
        yield Figure(module, name, percent, "% packed", note, details=details)
