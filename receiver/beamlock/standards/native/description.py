"""Our own waveform, as the rest of the program sees it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from beamlock.config import Config
from beamlock.standards.description import Description, Traffic
from beamlock.standards.native import keys, sizes
from beamlock.standards.native.cost import check_fits

if TYPE_CHECKING:
    from beamlock.dtypes import Indices
    from beamlock.standards.native.methods.method import Equalizer
    from beamlock.standards.standard import Standard


class NativeDescription(Description):
    """One training block and some data blocks, laid out by the configuration."""

    sender_settings = ("modulation",)
    has_configured_frame = True

    def settle(self, config: Config) -> Config:
        keys.check_waveform(config)
        keys.check_users(config)
        return config

    def cautions(self, config: Config) -> Iterator[str]:
        return keys.cautions(config)

    def example(self, users: int) -> dict[str, Any]:
        return {"waveform": {"sample_rate_hz": 1e6}, "users": [{"id": k} for k in range(users)]}

    def receiver(self, config: Config, equalizer: "Equalizer | None" = None) -> "Standard":
        from beamlock.standards.native.standard import BeamlockStandard

        check_fits(config)
        return BeamlockStandard(config, equalizer)

    def traffic(self, config: Config, user: int, **settings: Any) -> Traffic:
        from beamlock.standards.native.transmitter import NativeTraffic

        return NativeTraffic(config, user, **settings)

    def frame_samples(self, config: Config) -> int:
        return config.waveform.frame_samples

    def frame_contents(self, config: Config) -> tuple[int, int]:
        largest = max(sizes.payload_bytes(config.waveform, user) for user in config.users)
        return largest, sizes.data_symbols(config.waveform)

    def carriers(self, config: Config, count: int) -> "Indices":
        from beamlock.standards.native.layout import Layout

        return Layout(config.waveform).carriers


DESCRIPTION = NativeDescription()
