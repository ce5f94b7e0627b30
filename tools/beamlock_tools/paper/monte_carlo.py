"""Runs the trials behind some figures: each scene is simulated once, for all who need it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from beamlock_tools.paper.curves import Experiment, PaperFigure, Results
from beamlock_tools.paper.trials import Batch, Case, Contender, TrialErrors, run_batch

BatchResult = dict[Contender, TrialErrors]
BatchMapper = Callable[[Callable[[Batch], BatchResult], Sequence[Batch]], Iterable[BatchResult]]

_BATCH_FRAMES = 20


def plan_batches(figures: Iterable[PaperFigure], frames: int, seed: int) -> list[Batch]:
    """A point's trials depend on neither the other figures nor the number of workers."""
    methods: dict[Case, dict[Contender, None]] = {}
    for figure in figures:
        for case, method in figure.experiments():
            methods.setdefault(case, {})[method] = None
    batches = []
    for case, wanted in methods.items():
        total = _frames_for(case, frames)
        for number, first in enumerate(range(0, total, _BATCH_FRAMES)):
            count = min(_BATCH_FRAMES, total - first)
            batches.append(Batch(case, tuple(wanted), number, count, seed))
    return batches


def _frames_for(case: Case, frames: int) -> int:
    """Fewer of the frames that hold more estimates, and take longer."""
    halvings = (len(case.angles_deg) > 4) + (case.data_blocks > 1)
    return max(2, frames >> halvings)


def run_figures(
    figures: Mapping[str, PaperFigure],
    batches: Sequence[Batch],
    map_batches: BatchMapper,
    advance: Callable[[float], None],
) -> Iterator[tuple[str, Results]]:
    """Yields each figure's name and results as soon as they are complete."""
    last_batch = {batch.case: position for position, batch in enumerate(batches)}
    complete_at = {
        name: max(last_batch[case] for case, _ in figure.experiments())
        for name, figure in figures.items()
    }
    parts: dict[Experiment, list[TrialErrors]] = {}
    for position, result in enumerate(map_batches(run_batch, batches)):
        for method, errors in result.items():
            parts.setdefault((batches[position].case, method), []).append(errors)
        advance(batches[position].cost)
        for name, figure in figures.items():
            if complete_at[name] == position:
                yield name, {key: _pooled(parts[key]) for key in figure.experiments()}


def _pooled(parts: list[TrialErrors]) -> TrialErrors:
    return TrialErrors(
        np.concatenate([part.cfo for part in parts]),
        np.concatenate([part.symbol_share for part in parts]),
    )
