"""A scene as a SigMF recording, with the truth in its annotations."""

import base64
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any

from beamlock.antennas.shapes import positions_wavelengths
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_tools.simulator.scene import Scene
from beamlock_tools.simulator.stream import Simulation
from beamlock_tools.simulator.truth import UserTruth

TRUTH_VERSION = 1


def write_recording(
    scene: Scene,
    path: str | Path,
    *,
    datatype: str = "cf32_le",
    advance: Callable[[float], None] = lambda frames: None,
) -> Path:
    """Write one annotation for each packet sent, and return the metadata file."""
    simulation, config = Simulation(scene), scene.config
    frequency_hz = getattr(config.source, "center_frequency_hz", None)
    with SigmfWriter(
        path,
        channels=scene.config.array.antennas,
        sample_rate_hz=scene.config.waveform.sample_rate_hz,
        datatype=datatype,
        center_frequency_hz=frequency_hz,
        positions_wavelengths=positions_wavelengths(config.array) if frequency_hz else None,
        fields={
            "core:description": "Simulated: not received over the air",
            "beamlock:truth_version": TRUTH_VERSION,
            "beamlock:seed": scene.seed,
            "beamlock:noise_power": simulation.noise_power,
        },
    ) as writer:
        for piece in simulation:
            writer.write(piece.samples)
            if piece.frame:
                for user in sorted(piece.frame.users, key=attrgetter("start")):
                    fields = _annotation(piece.frame.index, user)
                    writer.annotate(user.start, len(piece.samples), fields)
                advance(1)
    return writer.meta_path


def _annotation(frame: int, user: UserTruth) -> dict[str, Any]:
    names = ("user", "sequence", "cfo", "doa_deg", "snr_db", "delay_samples", "clock_ppm")
    return {
        "core:label": f"user {user.user}",
        "beamlock:frame": frame,
        **{f"beamlock:{name}": getattr(user, name) for name in names},
        **({"beamlock:elevation_deg": user.elevation_deg} if user.elevation_deg else {}),
        "beamlock:payload": base64.b64encode(user.payload).decode(),
    }
