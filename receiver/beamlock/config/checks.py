"""What must hold between keys, and what is legal but will work badly."""

import re
from collections import Counter
from collections.abc import Iterator

from beamlock.config import limits
from beamlock.config.array_checks import array_cautions, check_array
from beamlock.config.cost import worker_bytes
from beamlock.config.schema import METHODS, Config, ConfigError
from beamlock.config.sizes import active_carriers, payload_bytes

_NOTABLE_BYTES = 2e9


def check(config: Config) -> None:
    _check_waveform(config)
    _check_users(config)
    _check_sync(config)
    check_array(config)
    if bool(config.publish.secret_key) != bool(config.publish.allowed_clients):
        raise ConfigError(
            "publish.secret_key and publish.allowed_clients go together; "
            "`beamlock keys` makes the files for both"
        )


def _check_waveform(config: Config) -> None:
    waveform = config.waveform
    size = waveform.fft_size
    if size & (size - 1):
        raise ConfigError(f"waveform.fft_size must be a power of two, not {size}")
    if waveform.cyclic_prefix > size:
        raise ConfigError(
            f"waveform.cyclic_prefix must be at most fft_size, {size}, not {waveform.cyclic_prefix}"
        )
    if active_carriers(waveform) < 2:
        raise ConfigError(
            f"waveform.guard_carriers must be below half of fft_size, {size // 2}, "
            f"not {waveform.guard_carriers}"
        )
    if waveform.pilot_spacing == 1:
        raise ConfigError(
            "waveform.pilot_spacing = 1 leaves no carrier for data; 0 means no pilots"
        )
    antenna_samples = waveform.frame_samples * config.array.antennas
    if antenna_samples > limits.MAX_FRAME_ANTENNA_SAMPLES:
        raise ConfigError(
            f"a frame holds {antenna_samples:,} samples over all array.antennas, above the limit "
            f"of {limits.MAX_FRAME_ANTENNA_SAMPLES:,}; lower waveform.data_blocks"
        )


def _check_users(config: Config) -> None:
    user_id, uses = Counter(user.id for user in config.users).most_common(1)[0]
    if uses > 1:
        raise ConfigError(f"users: the id {user_id} is given {uses} times; each user needs its own")
    for index, user in enumerate(config.users):
        if user.code_rate and user.code != "ldpc":
            raise ConfigError(
                f'users[{index}].code_rate goes only with code = "ldpc", not "{user.code}"'
            )
        room = payload_bytes(config.waveform, user)
        if not 1 <= room <= limits.MAX_PAYLOAD_BYTES:
            raise ConfigError(
                f"a frame leaves users[{index}] (id {user.id}) {max(room, 0):,} bytes of payload, "
                f"but it must be 1 to {limits.MAX_PAYLOAD_BYTES:,}; "
                f"{'raise' if room < 1 else 'lower'} waveform.data_blocks or the modulation"
            )


def check_method_name(name: str, *, key: str) -> None:
    if name not in METHODS and not re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", name):
        raise ConfigError(
            f'{key} must be one of {", ".join(METHODS)} or "package.module:Name", not {name[:80]!r}'
        )


def _check_sync(config: Config) -> None:
    check_method_name(config.sync.method, key="sync.method")
    active = active_carriers(config.waveform)
    if config.taps >= config.waveform.fft_size:
        raise ConfigError(
            f"sync.taps (by default cyclic_prefix + 1) must be below waveform.fft_size, "
            f"{config.waveform.fft_size}, not {config.taps}: {active} training symbols "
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
    if len(config.users) > array.antennas and config.waveform.standard == "beamlock":
        yield (
            f"there are more users ({len(config.users)}) than array.antennas ({array.antennas}): "
            "expect lost packets whenever more users than antennas send in one frame"
        )
    if (needed := worker_bytes(config)) > _NOTABLE_BYTES:
        yield f"this set-up needs up to {needed / 1e9:,.1f} GB in each worker, and is slow to start"
    yield from array_cautions(array)
    if config.taps > prefix + 1:
        yield (
            f"sync.taps is {config.taps}, but waveform.cyclic_prefix covers only {prefix + 1}: "
            "later paths leak from one block into the next"
        )
