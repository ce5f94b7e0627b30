"""A seeded stream of array samples, with the truth about every frame in it."""

from beamlock_tools.simulator.channel_files import load_channel
from beamlock_tools.simulator.channels import Echo, LineOfSight, OneRing
from beamlock_tools.simulator.presets import bench_top_config, paper_config, senders_for
from beamlock_tools.simulator.scene import (
    Bluetooth,
    BusyBand,
    Click,
    Frontend,
    GainStep,
    NoiseBurst,
    Scene,
    Sender,
    Tone,
)
from beamlock_tools.simulator.stream import Piece, Simulation
from beamlock_tools.simulator.truth import FrameTruth, UserTruth

__all__ = [
    "Bluetooth",
    "BusyBand",
    "Click",
    "Echo",
    "FrameTruth",
    "Frontend",
    "GainStep",
    "LineOfSight",
    "NoiseBurst",
    "OneRing",
    "Piece",
    "Scene",
    "Sender",
    "Simulation",
    "Tone",
    "UserTruth",
    "bench_top_config",
    "load_channel",
    "paper_config",
    "senders_for",
]
