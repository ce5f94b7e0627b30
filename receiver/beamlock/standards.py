"""The one place that knows the standards."""

from beamlock.config import Config
from beamlock.frames.standard import BeamlockStandard
from beamlock.methods.method import Equalizer
from beamlock.standard import Standard


def choose_standard(config: Config, equalizer: Equalizer | None = None) -> Standard:
    return BeamlockStandard(config, equalizer)
