"""The paper's figures, as its text describes them, with the joint method drawn in."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean

from beamlock.standards.native.methods.fs_beam.theory import analytic_cfo_mse, asymptotic_cfo_mse
from beamlock_tools.paper.baselines import awgn_ser
from beamlock_tools.paper.curves import DENSITY_BIN, Curve, Metric, Panel, PaperFigure
from beamlock_tools.paper.trials import BITS_PER_SYMBOL, Case, Contender
from beamlock_tools.simulator.presets import FOUR_APART_DEG
from beamlock_tools.simulator.scene import bounds

_FOUR = Case(FOUR_APART_DEG, 0)
_CLOSE = Case((30, 32, 120, 150), 0)
_TEN = Case((30, 45, 120, 150, 80, 95, 20, 60, 110, 130), 0)
_FOUR_RANDOM = Case(((30, 60), (120, 150)) * 2, 0)
_TEN_RANDOM = Case(((30, 60), (120, 150)) * 5, 0)

_MSE_SNRS_DB = (-10, -5, 0, 5, 10, 20)
_SER_SNRS_DB = (-10, -5, -2.5, 0, 2.5, 5, 10, 20)
_TRAINING_SETS_IN_THEORY = 4

_NAMES = {
    "fs-beam": "FS-BEAM",
    "fs-beam-ug": "FS-BEAM-UG",
    "joint": "joint",
    "rmce-iic": "RMCE-IIC",
    "time-div-1": "FS-Time-Div-I",
    "time-div-2": "FS-Time-Div-II",
    "perfect-zf": "Sync-Perfect-ZF",
    "estimated-zf": "Sync-Ch-Est-ZF",
    "perfect-mrc": "Sync-Perfect-MRC",
}


def _over_snr(
    title: str,
    metric: Metric,
    cases: dict[str, Case],
    methods: Sequence[str],
    formulas: Sequence[Curve] = (),
) -> Panel:
    snrs_db = _SER_SNRS_DB if metric == "ser" else _MSE_SNRS_DB
    curves = [
        Curve(
            _NAMES[name], variant, {x: (replace(case, snr_db=x), Contender(name)) for x in snrs_db}
        )
        for name in methods
        for variant, case in cases.items()
    ]
    return Panel(title, "SNR (dB)", metric, [*curves, *formulas])


def _theory(cases: dict[str, Case]) -> list[Curve]:
    analytic, asymptotes = [], []
    for variant, case in cases.items():
        configs = [case.config(batch) for batch in range(_TRAINING_SETS_IN_THEORY)]
        at_0_db = fmean(
            analytic_cfo_mse(config, user.id, doa_deg=bounds(angle)[0], snr_db=0)
            for config in configs
            for user, angle in zip(config.users, case.angles_deg, strict=True)
        )
        limit = asymptotic_cfo_mse(antennas=case.antennas, fft_size=case.fft_size, snr_db=0)
        analytic.append(Curve("analytic", variant, _falling_with_snr(at_0_db)))
        asymptotes.append(Curve("asymptote", variant, _falling_with_snr(limit)))
    return analytic + asymptotes


def _falling_with_snr(at_0_db: float) -> dict[float, float]:
    return {snr_db: at_0_db / 10 ** (snr_db / 10) for snr_db in _MSE_SNRS_DB}


def _both_spreads(case: Case) -> dict[str, Case]:
    return {f"spread {spread}°": replace(case, spread_deg=spread) for spread in (5, 10)}


def _mse_and_ser(
    title: str,
    cases: dict[str, Case],
    cfo_methods: Sequence[str],
    symbol_methods: Sequence[str],
    formulas: Sequence[Curve] = (),
) -> PaperFigure:
    mse = _over_snr("(a) CFO estimation", "cfo_mse", cases, cfo_methods, formulas)
    return PaperFigure(title, [mse, _over_snr("(b) Detection", "ser", cases, symbol_methods)])


def _convergence() -> PaperFigure:
    steps = range(1, 9)
    panels = []
    for max_cfo in (0.1, 0.2):
        curves = []
        for snr_db in (-10, 0, 10):
            case = replace(_FOUR, snr_db=snr_db, max_cfo=max_cfo)
            variant = f"{snr_db} dB".replace("-", "−")
            stopped = {n: Contender("fs-beam", (("iterations", n),)) for n in steps}
            curves += [
                Curve("FS-BEAM", variant, {n: (case, stopped[n]) for n in steps}),
                Curve("joint", variant, dict.fromkeys(steps, (case, Contender("joint")))),
            ]
        panels.append(Panel(f"CFOs to ±{max_cfo}", "FS-BEAM's iterations", "cfo_mse", curves))
    return PaperFigure("Convergence, 4 users apart", panels)


def _four_apart() -> PaperFigure:
    cases = _both_spreads(_FOUR)
    return _mse_and_ser(
        "4 users apart",
        cases,
        ("fs-beam", "joint", "time-div-2", "time-div-1", "rmce-iic"),
        ("fs-beam", "joint", "time-div-2", "estimated-zf", "perfect-zf"),
        _theory(cases),
    )


def _ten_apart() -> PaperFigure:
    cases = {f"M = {count}": replace(_TEN, antennas=count) for count in (128, 256)}
    methods = ("fs-beam", "joint", "time-div-2")
    return _mse_and_ser(
        "10 users at fixed angles", cases, methods, (*methods, "perfect-zf"), _theory(cases)
    )


def _four_random() -> PaperFigure:
    methods = ("fs-beam", "fs-beam-ug", "joint")
    return _mse_and_ser(
        "4 users at random angles",
        _both_spreads(_FOUR_RANDOM),
        (*methods, "rmce-iic"),
        (*methods, "estimated-zf", "perfect-zf"),
    )


def _ten_random() -> PaperFigure:
    cases = {
        f"M = {antennas}, N = {size}": replace(_TEN_RANDOM, antennas=antennas, fft_size=size)
        for antennas, size in ((128, 64), (256, 64), (128, 128))
    }
    methods = ("fs-beam", "fs-beam-ug", "joint")
    return _mse_and_ser(
        "10 users at random angles", cases, (*methods, "rmce-iic"), (*methods, "perfect-zf")
    )


def _assumed_spread() -> PaperFigure:
    spreads = (1, 3, 5, 7.5, 10, 15)
    panels = []
    for fixed, random in ((_FOUR, _FOUR_RANDOM), (_TEN, _TEN_RANDOM)):
        curves = []
        for variant, name, case in (
            ("fixed angles", "fs-beam", replace(fixed, snr_db=5)),
            ("random angles", "fs-beam-ug", replace(random, snr_db=5)),
        ):
            told = {x: (case, Contender(name, (("angular_spread_deg", x),))) for x in spreads}
            curves += [
                Curve(_NAMES[name], variant, told),
                Curve("joint", variant, dict.fromkeys(spreads, (case, Contender("joint")))),
            ]
        title = f"{len(fixed.angles_deg)} users"
        panels.append(Panel(title, "assumed spread (degrees)", "cfo_mse", curves))
    return PaperFigure("A wrong angular spread: 5° in truth, at 5 dB", panels)


def _error_density() -> PaperFigure:
    errors = [round(DENSITY_BIN * step, 6) for step in range(-7, 8)]
    panels = []
    for case in (_FOUR, _TEN):
        curves = [
            Curve(
                _NAMES[name],
                f"M = {count}",
                dict.fromkeys(errors, (replace(case, snr_db=5, antennas=count), Contender(name))),
            )
            for name in ("fs-beam", "joint")
            for count in (64, 128, 256)
        ]
        title = f"{len(case.angles_deg)} users"
        panels.append(Panel(title, "CFO error (carrier spacings)", "cfo_error_density", curves))
    return PaperFigure("The distribution of the CFO error at 5 dB", panels)


def _growing_array() -> PaperFigure:
    counts, total_snr_db = (32, 64, 128, 256), 19

    def curve(case: Case, name: str, size: int) -> Curve:
        cases = [Case(case.angles_deg, total_snr_db - 10 * math.log10(m), m, size) for m in counts]
        return Curve(_NAMES[name], f"N = {size}", {c.antennas: (c, Contender(name)) for c in cases})

    limit = Curve(
        "one user, AWGN", "", dict.fromkeys(counts, awgn_ser(total_snr_db, BITS_PER_SYMBOL))
    )
    panels = []
    for case in (_FOUR, _CLOSE):
        curves = [curve(case, name, size) for name in ("fs-beam", "joint") for size in (256, 64)]
        curves += [curve(case, "perfect-mrc", 256), curve(case, "perfect-zf", 256), limit]
        title = ", ".join(f"{angle:g}°" for angle, _ in map(bounds, case.angles_deg))
        panels.append(Panel(title, "antennas", "ser", curves, log_x=True))
    return PaperFigure(f"More antennas at M × SNR = {total_snr_db} dB", panels)


def _overview() -> PaperFigure:
    snrs_db = (-10, -5, -2.5, 0, 2.5, 5, 10)
    panels = []
    for case in (_FOUR_RANDOM, _TEN_RANDOM):
        cases = [replace(case, snr_db=snr_db, data_blocks=13) for snr_db in snrs_db]
        curves = [
            Curve(_NAMES[name], "", {c.snr_db: (c, Contender(name)) for c in cases})
            for name in ("fs-beam", "fs-beam-ug", "joint", "perfect-zf")
        ]
        panels.append(Panel(f"{len(case.angles_deg)} users", "SNR (dB)", "ser", curves))
    return PaperFigure("Users at random angles, 128 antennas, uncoded 16-QAM (simulated)", panels)


FIGURES: dict[str, Callable[[], PaperFigure]] = {
    "3": _convergence,
    "4": _four_apart,
    "6": _ten_apart,
    "7": _four_random,
    "8": _ten_random,
    "9": _assumed_spread,
    "10": _error_density,
    "11": _growing_array,
    "overview": _overview,
}
