"""`python -m beamlock_tools.wifi FOLDER` prints the figures of docs/wifi.md."""

from pathlib import Path
from typing import Annotated

import typer

from beamlock_tools.wifi.cases import as_recorded, colliding, through_array
from beamlock_tools.wifi.recordings import read_recordings


def main(
    folder: Annotated[Path, typer.Argument(help="With the recordings and their packets.json.")],
    seeds: Annotated[int, typer.Option(min=1, help="The worst of so many is printed.")] = 5,
) -> None:
    if not (folder / "packets.json").is_file():
        raise typer.BadParameter(f"{folder} has no packets.json; docs/data.md names the source")
    recordings = read_recordings(folder)
    print(f"as recorded, 1 antenna: {as_recorded(recordings).describe()}")
    for antennas, snr_db in ((8, 18), (8, 12), (2, 18), (1, 18)):
        scores = [
            through_array(recordings, seed, antennas=antennas, snr_db=snr_db)
            for seed in range(seeds)
        ]
        worst = min(scores, key=lambda score: len(score.delivered))
        print(f"multipath, {antennas} antennas, {snr_db} dB: {worst.describe()}")
    for antennas in (8, 4, 2, 1):
        scores = [colliding(recordings, seed, antennas=antennas) for seed in range(seeds)]
        worst = min(scores, key=lambda score: score.pairs_delivered)
        both = f"both of {worst.pairs_delivered} in {worst.sent // 2} pairs"
        print(f"collisions, {antennas} antennas, 20 dB: {both}; {worst.describe()}")


if __name__ == "__main__":
    typer.run(main)
