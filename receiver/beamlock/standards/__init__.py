"""The one place that knows the standards."""

from typing import TYPE_CHECKING

from beamlock.config import Config, ConfigError
from beamlock.config.cost import check_fits
from beamlock.standards.standard import Standard

if TYPE_CHECKING:
    from beamlock.standards.native.methods.method import Equalizer


def choose_standard(config: Config, equalizer: "Equalizer | None" = None) -> Standard:
    if config.waveform.standard == "beamlock":
        from beamlock.standards.native.standard import BeamlockStandard

        check_fits(config)
        return BeamlockStandard(config, equalizer)
    if equalizer is not None:
        raise ConfigError('a method cannot receive waveform.standard = "802.11"; give none')
    from beamlock.standards.wifi.standard import (
        WifiStandard,  # Our own waveform need not wait for it.
    )

    return WifiStandard(config)
