"""The FFTs at hand, for each transform that the receiver makes."""

from collections.abc import Callable, Iterator

import numpy as np
import pyfftw
import scipy.fft

from beamlock.dtypes import Floats, Floats4, Samples, Samples1
from beamlock.simd.fft import fft, slot_of, twiddle_factors
from beamlock.simd.jit import optional_kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import complex_lanes, load, store, vectors_for
from beamlock_tools.bench.figures import Figure, rounded, skipped
from beamlock_tools.bench.session import Session

_BATCH_SAMPLES = 1 << 14
_OURS = "beamlock.simd.fft"


def ffts(session: Session) -> Iterator[Figure]:
    """complex64 batches in the cache, each in the layout that its library likes; beamlock.simd.fft
    takes 16 at once and leaves them digit-reversed, and getting them into its lanes is not timed"""
    for workload in session.workloads:
        config = workload.config
        session.say(f"{workload.name}: FFTs")
        sizes = {"antennas": config.array.antennas, "instants": config.waveform.fft_size}
        for axis, size in sizes.items():
            rows = LANES * vectors_for(max(_BATCH_SAMPLES // size, 1))
            values = np.random.default_rng(0).standard_normal((rows, 2 * size), np.float32)
            jobs, _ = transforms(values.view(np.complex64))
            seconds = dict(zip(jobs, session.best_seconds(list(jobs.values())), strict=True))
            for name, spent in seconds.items():
                note = f"{rounded(seconds['pyFFTW'] / spent)} x pyFFTW's rate"
                rate = rows * size / spent / 1e6
                yield Figure(workload.name, f"{size} {axis}, {name}", rate, "M samples/s", note)
            if _OURS not in jobs:
                yield skipped(workload.name, f"{size} {axis}, {_OURS}", "not a power of two")


def transforms(
    rows: Samples,
) -> tuple[dict[str, Callable[[], np.ndarray]], Callable[[Floats], Samples]]:
    """Ways to transform [row, sample], and the way from our lanes back to [row, bin]."""
    size = rows.shape[1]
    source, target = (pyfftw.empty_aligned(rows.shape, "complex64", n=64) for _ in range(2))
    plan = pyfftw.FFTW(source, target, flags=("FFTW_MEASURE",))
    source[:] = rows
    lanes, out = (complex_lanes(len(rows) // LANES, size) for _ in range(2))
    lanes[:] = rows.view(np.float32).reshape(-1, LANES, size, 2).transpose(0, 2, 3, 1)

    def planned() -> Samples:
        plan.execute()
        return target  # type: ignore[no-any-return]

    def from_lanes(spectra: Floats) -> Samples:
        ordered = spectra[:, slot_of(size)].transpose(0, 3, 1, 2)
        return np.ascontiguousarray(ordered).view(np.complex64).reshape(rows.shape)

    jobs: dict[str, Callable[[], np.ndarray]] = {
        "pyFFTW": planned,
        "scipy.fft": lambda: scipy.fft.fft(rows),
        # With its default scale NumPy takes a slower way, in double precision.
        "numpy.fft": lambda: np.fft.fft(rows, norm="ortho"),
    }
    if size & (size - 1) == 0:
        jobs[_OURS] = lambda: _transform_lanes(lanes, twiddle_factors(size), out)
    return jobs, from_lanes


@optional_kernel
def _transform_lanes(lanes: Floats4, twiddles: Samples1, out: Floats4) -> Floats:
    """Out of place, like the others."""
    for group in range(lanes.shape[0]):
        for row in range(twiddles.size):
            store(load(lanes, group, row), out, group, row)
        fft(out[group], twiddles)
    return out
