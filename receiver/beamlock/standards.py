"""The one place that knows the standards."""

from beamlock.config import Config, ConfigError
from beamlock.config.cost import check_fits
from beamlock.frames.standard import BeamlockStandard
from beamlock.methods.method import Equalizer
from beamlock.standard import Standard


def choose_standard(config: Config, equalizer: Equalizer | None = None) -> Standard:
    if config.waveform.standard == "beamlock":
        check_fits(config)
        return BeamlockStandard(config, equalizer)
    if equalizer is not None:
        raise ConfigError('a method cannot receive waveform.standard = "802.11"; give none')
    from beamlock.wifi.standard import WifiStandard  # Our own waveform need not wait for it.

    return WifiStandard(config)
