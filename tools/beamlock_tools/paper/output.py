"""A measured figure as a CSV table and as a picture."""

import csv
import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from PIL import Image

from beamlock_tools.paper.curves import Panel, PaperFigure, Results, measure_curve

_CSV_VERSION = 1
_Y_LABELS = {
    "cfo_mse": "CFO MSE (carrier spacings²)",
    "ser": "symbol error rate",
    "cfo_error_density": "probability density",
}
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_LOOKS = {
    "FS-BEAM": ("#0072b2", "o"),
    "FS-BEAM-UG": ("#009e73", "s"),
    "joint": ("#d55e00", "D"),
    "RMCE-IIC": ("#cc79a7", "v"),
    "FS-Time-Div-I": ("#e69f00", "<"),
    "FS-Time-Div-II": ("#56b4e9", ">"),
    "Sync-Ch-Est-ZF": ("#999999", "^"),
    "Sync-Perfect-MRC": ("#e69f00", "^"),
    "Sync-Perfect-ZF": ("#000000", "+"),
    "analytic": ("#000000", "x"),
    "asymptote": ("#999999", ""),
    "one user, AWGN": ("#999999", ""),
}
_DASHES = ("-", "--", ":")
_PALETTE_COLOURS = 128


def write_csv(figure: PaperFigure, results: Results, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        what = ("v", "panel", "metric", "series", "variant")
        writer.writerow([*what, "x", "value", "ci95_low", "ci95_high", "frames"])
        for panel in figure.panels:
            for curve in panel.curves:
                labels = (_CSV_VERSION, panel.title, panel.metric, curve.series, curve.variant)
                for point in measure_curve(curve, panel.metric, results):
                    numbers = (f"{n:.4g}" for n in (point.x, point.value, point.low, point.high))
                    writer.writerow([*labels, *numbers, point.frames])


def write_png(figure: PaperFigure, results: Results, path: Path) -> None:
    canvas = Canvas(figsize=(10, 4.8), dpi=100, layout="constrained")
    canvas.suptitle(figure.title)
    curves = [curve for panel in figure.panels for curve in panel.curves]
    variants = dict.fromkeys(curve.variant for curve in curves if curve.variant)
    dashes = dict(zip(variants, _DASHES, strict=False))
    comparable = len({panel.metric for panel in figure.panels}) == 1
    grid = canvas.subplots(1, len(figure.panels), sharey=comparable, squeeze=False)
    for axes, panel in zip(grid[0], figure.panels, strict=True):
        _draw_panel(axes, panel, results, dashes)
    keys = [
        Line2D([], [], color=_LOOKS[name][0], marker=_LOOKS[name][1], mfc="none", label=name)
        for name in dict.fromkeys(curve.series for curve in curves)
    ]
    keys += [Line2D([], [], color="#555555", ls=ls, label=name) for name, ls in dashes.items()]
    canvas.legend(handles=keys, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    picture = io.BytesIO()
    canvas.savefig(picture, format="png")
    # A palette makes the file a third of the size.
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(_PALETTE_COLOURS, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def _draw_panel(axes: Axes, panel: Panel, results: Results, dashes: dict[str, str]) -> None:
    logarithmic = panel.metric != "cfo_error_density"
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=_Y_LABELS[panel.metric])
    axes.set_yscale("log" if logarithmic else "linear")
    axes.grid(color="#e8e8e8")
    if panel.log_x:
        ticks = list(panel.curves[0].points)
        axes.set_xscale("log")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    bars = []
    for curve in panel.curves:
        points = measure_curve(curve, panel.metric, results)
        x, value, low, high = np.array([(p.x, p.value, p.low, p.high) for p in points]).T
        # A point with no error has no place on a logarithmic axis: the curve ends there.
        shown = (value > 0) | (not logarithmic)
        colour, marker = _LOOKS[curve.series]
        style = dashes.get(curve.variant, "-")
        y = np.where(shown, value, np.nan)
        axes.plot(x, y, color=colour, marker=marker, ls=style, lw=1.3, ms=5, mfc="none")
        if logarithmic:
            bars.append((x[shown], low[shown], high[shown], colour))
    # The longest bars would squeeze the curves, so they are left out of the axes' range.
    for x, low, high, colour in bars:
        for at, bottom, top in zip(x, low, high, strict=True):
            axes.add_artist(Line2D([at, at], [bottom, top], color=colour, lw=0.7))
