"""The samples without the frames that have been subtracted."""

from collections.abc import Container, Hashable, Iterable

from beamlock.dtypes import Samples
from beamlock.phy.spatial.canceller import fit_contribution
from beamlock.recovery.overlap.frame import ReadSamples, Reconstruction


class Residual:
    """Keeps what each frame contributes apart from the samples, so any can be left in."""

    def __init__(self, source: ReadSamples) -> None:
        self._source = source
        self._contributions: dict[Hashable, list[tuple[int, Samples]]] = {}

    def read(self, first: int, count: int, keep: Container[Hashable] = ()) -> Samples:
        """[instant, antenna], in which the frames to `keep` are still on the air."""
        window = source = self._source(first, count)
        for key, parts in self._contributions.items():
            for start, part in parts:
                low, high = max(first, start), min(first + count, start + len(part))
                if low < high and key not in keep:
                    window = source.copy() if window is source else window
                    window[low - first : high - first] -= part[low - start : high - start]
        return window

    def subtract(self, key: Hashable, reconstruction: Iterable[Reconstruction]) -> None:
        """Filter each part to fit every antenna. An earlier fit under this `key` is undone."""
        parts = self._contributions[key] = []
        for sample, signal, taps in reconstruction:
            window = self.read(sample, signal.size + taps - 1)
            parts.append((sample, fit_contribution(window, signal)))
