"""About how much memory a set-up needs, so that one that cannot fit is refused before it starts."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from beamlock.config.schema import BITS_PER_SYMBOL, Config, ConfigError

# Python, NumPy and the kernels.
_BASE_BYTES = 260_000_000
_LANES, _SAMPLE_BYTES = 16, 8
# The rest are counts of arrays that are alive at once when a frame fails, checked by measuring.
_FRAME_COPIES, _SYMBOL_COPIES, _TRAINING_COPIES, _SQUARE_COPIES = 7, 8, 4, 5
_BYTES_A_BIT = 12
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_parts(config: Config) -> dict[str, int]:
    """The bytes that one decoding process may need, by the keys that they grow with."""
    waveform, antennas, users = config.waveform, config.array.antennas, len(config.users)
    size, taps = waveform.fft_size, config.taps
    blocks, beams = (-(-count // _LANES) * _LANES for count in (1 + waveform.data_blocks, antennas))
    bits = sum(BITS_PER_SYMBOL[user.modulation] for user in config.users)
    frames = _FRAME_COPIES * waveform.frame_samples * beams + blocks * size * antennas
    symbols = _SYMBOL_COPIES * users * blocks * size
    channels = users * size * (4 * beams + users) + _SQUARE_COPIES * antennas**2
    delays = (_TRAINING_COPIES * users + _SQUARE_COPIES) * size * taps + _SQUARE_COPIES * taps**2
    return {
        "waveform.data_blocks": _SAMPLE_BYTES * (frames + symbols)
        + _BYTES_A_BIT * bits * waveform.data_blocks * size,
        "the number of users or array.antennas": _SAMPLE_BYTES * channels,
        "sync.taps (by default cyclic_prefix + 1)": _SAMPLE_BYTES * delays,
    }


def worker_bytes(config: Config) -> int:
    return _BASE_BYTES + sum(memory_parts(config).values())


def usable_bytes() -> int:
    """The least of the machine's memory, this process's limit and its container's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)


def check_fits(config: Config) -> None:
    needed, usable, parts = worker_bytes(config), usable_bytes(), memory_parts(config)
    if needed > usable:
        raise ConfigError(
            f"this set-up needs about {needed / 1e9:,.1f} GB in each worker, but only "
            f"{usable / 1e9:,.1f} GB can be used here; lower {max(parts, key=parts.__getitem__)}"
        )
