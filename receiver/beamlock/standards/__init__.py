"""The registry of standards. Each is a folder whose `description.py` holds a `DESCRIPTION`."""

from importlib import import_module

from beamlock.config import Config
from beamlock.standards.description import Description

PACKAGES = {
    "beamlock": "beamlock.standards.native",
    "802.11": "beamlock.standards.wifi",
}
"""By the value of `waveform.standard`."""


def named(standard: str) -> Description:
    description: Description = import_module(f"{PACKAGES[standard]}.description").DESCRIPTION
    return description


def describe(config: Config) -> Description:
    return named(config.waveform.standard)
