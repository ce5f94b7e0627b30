"""Loading an equalizer by its name, and checking what it gives."""

import pkgutil
import sys

import numpy as np

from beamlock.config import Config, ConfigError
from beamlock.phy.equalized import Equalized
from beamlock.standards.native.methods.method import Equalizer


def load_equalizer(name: str, config: Config) -> Equalizer:
    """`Name(config)` for "package.module:Name". The working folder is searched last."""
    sys.path.append("")
    try:
        make = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise ConfigError(
            f"sync.method: cannot load {name}: {error}\n"
            "Install its package, or put it in the working folder or on PYTHONPATH."
        ) from error
    finally:
        sys.path.pop()
    equalizer: Equalizer = make(config) if callable(make) else make
    if not callable(getattr(equalizer, "equalize", None)):
        raise ConfigError(f"sync.method: {name} has no method equalize(blocks)")
    return equalizer


def check(equalized: object, user_ids: list[int], shape: tuple[int, int]) -> None:
    """Kernels check no index, so a wrong shape must not reach them."""
    if not isinstance(equalized, Equalized):
        raise TypeError(f"equalize must give beamlock.Equalized, not {type(equalized).__name__}")
    if equalized.user not in user_ids:
        raise ValueError(f"equalize gave user {equalized.user}, but the ids are {user_ids}")
    for name, wanted, axes in (
        ("symbols", shape, "[data block, active carrier]"),
        ("noise_variance", shape[1:], "[active carrier]"),
    ):
        if (given := np.shape(getattr(equalized, name))) != wanted:
            raise ValueError(f"equalize gave {name} of shape {given}, not {axes}: {wanted}")
