"""Running a row, and judging it."""

import math
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from beamlock_tools.accuracy import genie
from beamlock_tools.accuracy.receive import receive_by_command, receive_in_process
from beamlock_tools.accuracy.row import Row
from beamlock_tools.accuracy.score import Score
from beamlock_tools.simulator import Frontend, Scene

_MOST_LEVEL_ERROR_DB = 0.5


@dataclass(frozen=True)
class RowResult:
    score: Score
    genie_errors: int | None
    gap_db: float | None
    """None without a genie, and if the receiver made no symbol error."""
    misses: list[str]
    """The targets that were not reached."""


def measure(
    row: Row,
    *,
    frames: int | None = None,
    seed: int = 0,
    method: str = "joint",
    by_command: bool = False,
) -> RowResult:
    """`frames` is shared among the row's scenes. Another `seed` draws everything anew."""
    scenes = [_adjusted(scene, row, frames, seed, method) for scene in row.scenes]
    score = Score()
    for scene in scenes:
        (receive_by_command if by_command else receive_in_process)(scene, score)
    genie_errors = gap_db = None
    if row.max_gap_db is not None:
        reaches = np.concatenate([genie.genie_reaches(scene) for scene in scenes])
        genie_errors = int(np.count_nonzero(reaches > 1))
        gap_db = genie.gap_db(reaches, score.symbol_errors)
    if by_command:  # it tells of clipping in its status, not frame by frame
        row = replace(row, must_report_clipping=False)
    return RowResult(score, genie_errors, gap_db, missed_targets(row, score, gap_db))


def _adjusted(scene: Scene, row: Row, frames: int | None, seed: int, method: str) -> Scene:
    sync = msgspec.structs.replace(scene.config.sync, method=method)
    return replace(
        scene,
        config=msgspec.structs.replace(scene.config, sync=sync),
        frames=math.ceil(frames / len(row.scenes)) if frames else scene.frames,
        seed=scene.seed + 1000 * seed,
    )


def missed_targets(row: Row, score: Score, gap_db: float | None) -> list[str]:
    def above(value: float | None, limit: float | None) -> bool:
        return value is not None and limit is not None and value > limit

    can_clip = any(scene.frontend.level_dbfs > Frontend().level_dbfs for scene in row.scenes)
    missed = {
        "wrong packets": score.wrong_packets > 0,
        "phantom users": score.phantoms > 0 and not row.is_limit,
        "gap": above(gap_db, row.max_gap_db),
        "MSE": above(score.mse_ratio, row.max_mse_ratio),
        "channel": above(score.channel_error_db, row.max_channel_error_db),
        "level": above(score.level_error_db, _MOST_LEVEL_ERROR_DB),
        "delivery": above(row.min_delivery, score.delivery),
        "clipping unreported": row.must_report_clipping and not score.clipped_frames,
        "false clipping": score.clipped_frames > 0 and not (can_clip or row.must_report_clipping),
    }
    return [name for name, is_missed in missed.items() if is_missed]
