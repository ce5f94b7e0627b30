"""What a figure is made of, and how trials become its points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from beamlock_tools.paper.trials import Case, Contender, TrialErrors

Metric = Literal["cfo_mse", "ser", "cfo_error_density"]
Experiment = tuple[Case, Contender]
Results = Mapping[Experiment, TrialErrors]

DENSITY_BIN = 0.002


@dataclass(frozen=True)
class Curve:
    series: str
    """Decides the colour."""
    variant: str
    """Decides the dashes; may be empty."""
    points: Mapping[float, Experiment | float]
    """For each x, what to measure, or the value of a formula."""


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    metric: Metric
    curves: Sequence[Curve]
    log_x: bool = False


@dataclass(frozen=True)
class PaperFigure:
    title: str
    panels: Sequence[Panel]

    def experiments(self) -> Iterator[Experiment]:
        for panel in self.panels:
            for curve in panel.curves:
                yield from (point for point in curve.points.values() if isinstance(point, tuple))


@dataclass(frozen=True)
class Point:
    """A value with its 95% confidence interval. A formula has 0 frames."""

    x: float
    value: float
    low: float
    high: float
    frames: int


def measure_curve(curve: Curve, metric: Metric, results: Results) -> list[Point]:
    return [
        _measure(x, metric, point[0], results[point])
        if isinstance(point, tuple)
        else Point(x, point, point, point, 0)
        for x, point in curve.points.items()
    ]


def _measure(x: float, metric: Metric, case: Case, errors: TrialErrors) -> Point:
    # `one_event` is what a single wrong symbol, or a single estimate in the bin, adds to the mean.
    if metric == "cfo_mse":
        values, one_event = errors.cfo**2, 0.0
    elif metric == "ser":
        values = errors.symbol_share
        one_event = 1 / (values.size * case.data_blocks * case.fft_size)
    else:
        values = (np.abs(errors.cfo - x) < DENSITY_BIN / 2) / DENSITY_BIN
        one_event = 1 / (values.size * DENSITY_BIN)
    # Errors within a frame go together, so the frames are the samples.
    by_frame = values.mean(axis=1)
    frames, mean = by_frame.size, float(by_frame.mean())
    if mean == 0:
        return Point(x, 0, 0, 3 * one_event, frames)
    # Student's t on the mean's logarithm, which suits values that are positive and skewed.
    reach = math.exp(stdtrit(frames - 1, 0.975) * by_frame.std(ddof=1) / math.sqrt(frames) / mean)
    high = min(mean * reach, 1) if metric == "ser" else mean * reach
    return Point(x, mean, mean / reach, high, frames)
