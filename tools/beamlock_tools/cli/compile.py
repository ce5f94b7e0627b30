from pathlib import Path
from typing import Annotated

import typer


def command(
    configs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[CONFIG]...", help="TOML configurations. None stands for all."),
    ] = None,
) -> None:
    """Fill the kernel cache now, so that no later start has to compile."""
    from beamlock import load_config
    from beamlock.cache import cache_folder
    from beamlock.receiver import StretchReceiver
    from beamlock.service.engine import Engine
    from beamlock.simd.jit import load_kernels, require_all
    from beamlock_tools.terminal import progress

    setups = [load_config(path) for path in configs or ()]
    for setup in setups:
        StretchReceiver(setup)  # Building one says which kernels it needs.
    if not setups:
        require_all()
    with progress("compiling", 1.0, period_s=2.0) as advance:
        compiled = load_kernels(advance)
    for setup in setups:
        Engine(setup)  # for its FFT plans
    print(f"compiled {compiled} kernels" if compiled else "nothing to compile", end="")
    print(f"; the cache is {cache_folder()}")
