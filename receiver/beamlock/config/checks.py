"""What must hold between keys under any standard, and what is legal but will work badly."""

import re
from collections import Counter
from collections.abc import Iterator

from beamlock.config import limits
from beamlock.config.array_checks import array_cautions, check_array
from beamlock.config.schema import METHODS, Config, ConfigError


def check(config: Config) -> None:
    _check_users(config)
    _check_sync(config)
    check_array(config)
    if bool(config.publish.secret_key) != bool(config.publish.allowed_clients):
        raise ConfigError(
            "publish.secret_key and publish.allowed_clients go together; "
            "`beamlock keys` makes the files for both"
        )


def _check_users(config: Config) -> None:
    user_id, uses = Counter(user.id for user in config.users).most_common(1)[0]
    if uses > 1:
        raise ConfigError(f"users: the id {user_id} is given {uses} times; each user needs its own")


def check_method_name(name: str, *, key: str) -> None:
    if name not in METHODS and not re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", name):
        raise ConfigError(
            f'{key} must be one of {", ".join(METHODS)} or "package.module:Name", not {name[:80]!r}'
        )


def _check_sync(config: Config) -> None:
    check_method_name(config.sync.method, key="sync.method")
    if config.taps >= config.waveform.fft_size:
        raise ConfigError(
            f"sync.taps (by default cyclic_prefix + 1) must be below waveform.fft_size, "
            f"{config.waveform.fft_size}, not {config.taps}: the training "
            "cannot tell so long a channel from noise"
        )
    if config.taps > limits.MAX_TAPS:
        raise ConfigError(
            f"sync.taps (by default cyclic_prefix + 1) must be at most {limits.MAX_TAPS}, not "
            f"{config.taps}: set it to the samples within which all paths arrive"
        )
    if config.sync.max_cfo > (most := max(limits.MAX_CFO, config.waveform.guard_carriers)):
        raise ConfigError(
            f"sync.max_cfo must be at most {most}, not {config.sync.max_cfo:g}: "
            f"beyond {limits.MAX_CFO} it needs as many waveform.guard_carriers"
        )
    size = config.sync.spatial_fft_size
    if size is not None and size < config.array.antennas:
        raise ConfigError(
            f"sync.spatial_fft_size must be at least array.antennas, {config.array.antennas}, "
            f"not {size}"
        )


def cautions(config: Config) -> Iterator[str]:
    """A sentence for each setting that is legal but cannot work well."""
    array, prefix = config.array, config.waveform.cyclic_prefix
    yield from array_cautions(array)
    if config.taps > prefix + 1:
        yield (
            f"sync.taps is {config.taps}, but waveform.cyclic_prefix covers only {prefix + 1}: "
            "later paths leak from one block into the next"
        )
