"""One-antenna `ci16_le` recordings at 20 MS/s, with a `packets.json` of their frames."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from beamlock.dtypes import Samples

SAMPLE_RATE_HZ = 20e6


@dataclass(frozen=True)
class Recorded:
    sample: int
    signal: Samples
    """At mean power 1."""
    length_bytes: int
    checksum: bytes
    cfo_hz: float

    def is_in(self, packet: bytes) -> bool:
        return len(packet) == self.length_bytes and packet.endswith(self.checksum)


@dataclass(frozen=True)
class Recording:
    rate_mbps: float
    """Of its data frames. Acknowledgements come at that rate or a lower one."""
    samples: Samples
    frames: list[Recorded]


def read_recordings(folder: Path) -> list[Recording]:
    recordings = []
    for name, entries in json.loads((folder / "packets.json").read_text()).items():
        samples = np.fromfile(folder / name, "<i2").astype(np.float32).view(np.complex64) / 32768
        frames = []
        for entry in entries:
            signal = samples[max(entry["sample"], 0) : entry["sample"] + entry["samples"]]
            signal = signal / np.sqrt(np.mean(np.abs(signal) ** 2))
            facts = entry["bytes"], bytes.fromhex(entry["fcs"]), entry["cfo_hz"]
            frames.append(Recorded(entry["sample"], signal, *facts))
        recordings.append(Recording(float(Path(name).stem.split("-")[1]), samples, frames))
    return recordings
