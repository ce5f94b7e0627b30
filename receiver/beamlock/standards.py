"""The one place that knows the standards."""

from beamlock.config import Config
from beamlock.frames.standard import BeamlockStandard
from beamlock.standard import Standard


def choose_standard(config: Config) -> Standard:
    return BeamlockStandard(config)
