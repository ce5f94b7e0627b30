"""Delivery against SNR for bursts, where the search's first stage could lose frames."""

from collections.abc import Iterator
from dataclasses import replace

from beamlock_tools.accuracy.row import Row
from beamlock_tools.bench.workloads import bursts
from beamlock_tools.simulator import bench_top_config

# Antennas, users, frames, and for each modulation the SNRs in dB between which delivery rises.
_CURVES = (
    (2, 1, 300, {"qpsk": (0, 2, 4), "16qam": (5, 7, 9)}),
    (16, 4, 75, {"qpsk": (-10, -8, -6), "16qam": (-4, -2, 0)}),
    (128, 4, 30, {"qpsk": (-19, -17, -15), "16qam": (-14, -12, -10)}),
)


def sensitivity_rows() -> Iterator[Row]:
    for antennas, users, frames, curves in _CURVES:
        for modulation, snrs_db in curves.items():
            config = bench_top_config(users, antennas, user={"modulation": modulation})
            for snr_db in snrs_db:
                scene = replace(bursts(antennas, users, snr_db), config=config, frames=frames)
                name = f"bursts-{antennas}-{modulation}@{snr_db}"
                yield Row(name, f"{antennas} antennas, {modulation}, {snr_db} dB", [scene])
