"""`python -m beamlock_tools.codes` prints the tables of docs/codes.md."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from beamlock_drivers.source import InputError
from beamlock_tools.accuracy.lab_rows import lab_scene
from beamlock_tools.codes.white_noise import WhiteNoise
from beamlock_tools.codes.whole_receiver import receiver_threshold_db
from beamlock_tools.simulator import Scene, bench_top_config, load_channel

# Modulation, data blocks of the bench-top waveform, and rate.
_WHITE_NOISE_ROWS = (
    ("qpsk", 3, "1/2"),
    ("qpsk", 13, "1/2"),
    ("16qam", 13, "1/2"),
    ("16qam", 13, "2/3"),
    ("16qam", 13, "3/4"),
    ("16qam", 13, "5/6"),
    ("64qam", 13, "1/2"),
    ("256qam", 13, "5/6"),
)
_HEAD_START_DB = 0.2  # belief propagation is about so much better, and is dear to walk


def _white_noise(packets: int, seed: int) -> Iterator[str]:
    yield "modulation | rate | packet, bytes | `ldpc` | behind belief propagation | ahead of `conv`"
    for modulation, blocks, rate in _WHITE_NOISE_ROWS:
        conv, ldpc = (
            WhiteNoise(
                bench_top_config(1, waveform={"data_blocks": blocks}, user=user), packets, seed
            )
            for user in (
                {"modulation": modulation},
                {"modulation": modulation, "code": "ldpc", "code_rate": rate},
            )
        )
        ours_db = ldpc.threshold_db()
        gap_db = ours_db - ldpc.propagation_threshold_db(ours_db - _HEAD_START_DB)
        gain = f"{conv.threshold_db() - ours_db:.1f} dB" if rate == "1/2" else ""
        yield (
            f"{modulation} | {rate} | {ldpc.packet_bytes} | {ours_db:.1f} dB | {gap_db:z.2f} dB | "
            + gain
        )


def _measured(data: Path, packets: int, seed: int) -> Iterator[str]:
    channel = load_channel(data / "leuven_measured.npz", None)

    def scene(modulation: str, code: str) -> Scene:
        user = {"modulation": modulation, "code": code}
        config = bench_top_config(array={"geometry": "unknown"}, user=user)
        frames = -(-packets // len(config.users))
        return replace(lab_scene(config), channel=channel, frames=frames, seed=seed)

    yield "modulation | `conv` | `ldpc` | ahead"
    for modulation in ("qpsk", "16qam", "64qam"):
        conv_db, ldpc_db = (receiver_threshold_db(scene(modulation, c)) for c in ("conv", "ldpc"))
        yield f"{modulation} | {conv_db:.1f} dB | {ldpc_db:.1f} dB | {conv_db - ldpc_db:.1f} dB"


def main(
    data: Annotated[
        Path | None,
        typer.Option(help="The folder of public channel files. Without it: white noise."),
    ] = None,
    packets: Annotated[int, typer.Option(min=100, help="Packets at each SNR.")] = 2000,
    seed: Annotated[int, typer.Option(min=0, help="Draws everything anew.")] = 0,
) -> None:
    """Find the SNR at which each code loses 1% of the packets."""
    threadpool_limits(1)
    rows = _measured(data, packets, seed) if data else _white_noise(packets, seed)
    try:
        for number, row in enumerate(rows):
            print(f"| {row} |", flush=True)
            if not number:
                print("|---" * (row.count("|") + 1) + "|")
    except InputError as error:
        raise typer.BadParameter(str(error), param_hint="--data") from None


if __name__ == "__main__":
    typer.run(main)
