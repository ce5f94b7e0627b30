"""What must hold between the keys of our own waveform, and what is legal but will work badly."""

from collections.abc import Iterator

from beamlock.config import Config, ConfigError, limits
from beamlock.standards.native.cost import worker_bytes
from beamlock.standards.native.sizes import active_carriers, payload_bytes

_NOTABLE_BYTES = 2e9


def check_waveform(config: Config) -> None:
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


def check_users(config: Config) -> None:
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


def cautions(config: Config) -> Iterator[str]:
    users, antennas = len(config.users), config.array.antennas
    if users > antennas:
        yield (
            f"there are more users ({users}) than array.antennas ({antennas}): "
            "expect lost packets whenever more users than antennas send in one frame"
        )
    if (needed := worker_bytes(config)) > _NOTABLE_BYTES:
        yield f"this set-up needs up to {needed / 1e9:,.1f} GB in each worker, and is slow to start"
