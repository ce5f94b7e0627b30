"""The paper's model: uncoded 16-QAM, with channels, angles and CFOs drawn for every frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from beamlock_tools.accuracy.row import Row
from beamlock_tools.simulator import Scene, paper_config, senders_for
from beamlock_tools.simulator.presets import FOUR_APART_DEG
from beamlock_tools.simulator.scene import Span

_TEN_FIXED_DEG = (30, 45, 120, 150, 80, 95, 20, 60, 110, 130)
_TWO_SECTORS_DEG = ((30, 60), (120, 150))
# If errors remained at any SNR, the distance from the genie would grow past any bound.
_STRONG_GAP_DB = 3.0


@dataclass(frozen=True)
class _PaperScene:
    name: str
    description: str
    angles_deg: Sequence[Span]
    snrs_db: Sequence[int]
    max_gap_db: float = 0.5
    max_mse_ratio: float = 2.5
    antennas: int = 128
    max_cfo: float = 0.2
    boosts_db: Sequence[float] = ()

    def scene(self, snr_db: float, frames: int) -> Scene:
        config = paper_config(len(self.angles_deg), self.antennas)
        cfo = (-self.max_cfo, self.max_cfo)
        senders = list(senders_for(config, self.angles_deg, snr_db=snr_db, cfo=cfo))
        for index, boost_db in enumerate(self.boosts_db):
            senders[index] = replace(senders[index], snr_db=snr_db + boost_db)
        return Scene(config, tuple(senders), frames=frames, motion="redraw", gap_samples=(0, 200))


_CASES = (
    _PaperScene("apart", "4 users apart", FOUR_APART_DEG, (-8, -3)),
    _PaperScene("close", "30°, 32°, 120°, 150°", (30, 32, 120, 150), (-2,)),
    _PaperScene("random", "4 at random angles", _TWO_SECTORS_DEG * 2, (-2,)),
    _PaperScene(
        "unequal",
        "4 apart, two 10 and 20 dB stronger, CFOs ±0.45",
        FOUR_APART_DEG,
        (-2,),
        max_cfo=0.45,
        boosts_db=(0, 20, 10, 0),
    ),
    _PaperScene("ten-fixed", "the paper's 10 fixed users", _TEN_FIXED_DEG, (-2,)),
    _PaperScene("ten-random", "10 at random angles", _TWO_SECTORS_DEG * 5, (0,), 1, 3.5),
    _PaperScene("small-array", "4 apart, 16 antennas", FOUR_APART_DEG, (12,), 1, 3.5, antennas=16),
)


def genie_rows() -> Iterator[Row]:
    for case in _CASES:
        for snr_db in case.snrs_db:
            yield Row(
                f"{case.name}@{snr_db}",
                f"{case.description}, {snr_db} dB",
                [case.scene(snr_db, frames=500)],
                max_gap_db=case.max_gap_db,
                max_mse_ratio=case.max_mse_ratio,
            )


def strong_rows() -> Iterator[Row]:
    for case in _CASES:
        for snr_db in (10, 20, 30):
            if snr_db > max(case.snrs_db):
                yield Row(
                    f"strong-{case.name}@{snr_db}",
                    f"{case.description}, {snr_db} dB",
                    [case.scene(snr_db, frames=200)],
                    max_gap_db=_STRONG_GAP_DB,
                )
