"""A recording, cut into overlapping pieces that a cluster decodes."""

import threading
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from beamlock import Config
from beamlock.service.reporter import Reporter
from beamlock.service.tasks import Outcome, Task
from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import Chunk
from beamlock_tools.cluster.connection import Cluster

if TYPE_CHECKING:
    from beamlock.service.engine import Engine

_OVERLAP_FRAMES = 3
_LEAST_PIECE_FRAMES = 16
_MOST_PIECE_FRAMES = 2000
_PIECES_PER_THREAD = 4

_per_thread = threading.local()


class _Found(msgspec.Struct, array_like=True):
    stored_instant: int
    """Where it starts in the file. Sample indices may jump, either way."""
    start: int
    outcome: Outcome


def decode_on_cluster(
    address: str, config: Config, source: SigmfSource, reporter: Reporter
) -> None:
    """`config.source` names the recording that `source` has open."""
    frame, total = config.waveform.frame_samples, source.total_samples or 0
    with Cluster(address) as cluster:
        reporter.totals.workers = cluster.threads
        frames = total // frame // (_PIECES_PER_THREAD * cluster.threads)
        length = frame * min(max(frames, _LEAST_PIECE_FRAMES), _MOST_PIECE_FRAMES)
        pieces = (range(start, min(start + length, total)) for start in range(0, total, length))
        chunks_by_piece = _chunks_by_piece(source.spans, length)
        last_taken = -frame
        for answer in cluster.map(partial(_decode_piece, config), pieces):
            for chunk in next(chunks_by_piece):
                reporter.count_chunk(chunk)
            seam = last_taken + frame // 2
            for found in msgspec.msgpack.decode(answer, type=list[_Found]):
                if found.stored_instant > seam:
                    reporter.add_frame(found.start, found.outcome)
                    last_taken = found.stored_instant if found.outcome.results else last_taken
            reporter.flush()
            if reporter.status_due_in_s <= 0:
                reporter.send_status("searching")
    reporter.send_status("ended")


def _chunks_by_piece(spans: list[Chunk], length: int) -> Iterator[list[Chunk]]:
    chunks: list[Chunk] = []
    room = length
    for span in spans:
        done = 0
        while done < span.count:
            count = min(room, span.count - done)
            chunks.append(Chunk(span.first_sample + done, count, span.fresh and not done))
            done, room = done + count, room - count
            if not room:
                yield chunks
                chunks, room = [], length
    yield chunks


def _engine(config: Config) -> "Engine":
    """Loading kernels and plans takes longer than a piece, so each thread keeps its own."""
    from beamlock.service.engine import Engine

    engine: Engine | None = getattr(_per_thread, "engine", None)
    # A calibration file may have changed since the last job.
    if engine is None or engine.config != config or config.array.calibration:
        engine = _per_thread.engine = Engine(config)
    return engine


def _decode_piece(config: Config, piece: range) -> bytes:
    """The frames that start in `piece`, or a block after it: two searches may place a frame on
    either side of their seam."""
    from beamlock.service.ring import Ring
    from beamlock.service.stream_tracker import StreamTracker, held_instants

    engine, waveform = _engine(config), config.waveform
    step, overlap = waveform.frame_samples, _OVERLAP_FRAMES * waveform.frame_samples
    offset = max(0, piece.start - overlap)
    ring = Ring(held_instants(engine.finder, engine.margin) + step, config.array.antennas)
    scheduler = StreamTracker(config, engine.finder, engine.margin, ring)
    found: list[_Found] = []

    def decode(tasks: list[Task]) -> None:
        for task in tasks:
            stored = offset + task.position + task.start - task.first_sample
            if piece.start <= max(stored, 0) < piece.stop + waveform.block_samples:
                outcome = engine.runner.run(task, ring.view(task.position, task.count))
                found.append(_Found(stored, task.start, outcome))

    assert isinstance(config.source, SigmfSettings)
    source = SigmfSource(
        config.source,
        channels=config.array.antennas,
        sample_rate_hz=waveform.sample_rate_hz,
        start=offset,
        stop=piece.stop + overlap,
    )
    with closing(source), np.errstate(all="ignore"):
        while isinstance(chunk := source.read(ring.view(scheduler.position, step), 0), Chunk):
            if not scheduler.continues(chunk):
                decode(scheduler.end_run())
            scheduler.add(chunk)
            decode(scheduler.search())
        decode(scheduler.end_run())
    return msgspec.msgpack.encode(found)
