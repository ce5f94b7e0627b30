"""Several users through a channel and the whole receiver."""

from dataclasses import replace

from beamlock_tools.accuracy.receive import receive_in_process
from beamlock_tools.accuracy.score import Score
from beamlock_tools.codes.threshold import threshold_db
from beamlock_tools.simulator import Scene

_FINE_DB = 0.5
_COARSE_DB, _COARSE_FRAMES = 2.0, 25


def receiver_threshold_db(scene: Scene) -> float:
    """The SNR, of every sender, at which 1% of the packets are lost."""

    def loss_at(snr_db: float, frames: int | None = scene.frames) -> float:
        senders, score = tuple(replace(one, snr_db=snr_db) for one in scene.senders), Score()
        receive_in_process(replace(scene, senders=senders, frames=frames), score)
        return 1 - score.delivered / score.packets

    rough_db = threshold_db(lambda snr_db: loss_at(snr_db, _COARSE_FRAMES), 6, _COARSE_DB)
    return threshold_db(loss_at, rough_db - _FINE_DB, _FINE_DB)
