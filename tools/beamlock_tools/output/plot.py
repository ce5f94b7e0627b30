"""Each user's CFO, angle, SINR and constellation over a recording, as one picture."""

from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np

from beamlock.dtypes import Samples
from beamlock.messaging.messages import Message, Symbols, Telemetry
from beamlock.messaging.sink import Sink
from beamlock_drivers.source import InputError

_TRACES = {"cfo": "CFO, carriers", "doa_deg": "angle, °", "sinr_db": "SINR, dB"}
# Enough to show the clouds of 256-QAM; more would only blacken them.
_MOST_SYMBOLS = 4096
_CONSTELLATIONS_IN_A_ROW = 6


class _UserTrace:
    """One user's telemetry, and symbols drawn evenly from all of its frames."""

    def __init__(self) -> None:
        self.rows = array("d")
        """For each frame: its sample, whether its CRC passed, then the traces."""
        self.symbols: Samples = np.zeros(0, np.complex64)
        self._generator, self._ranks = np.random.default_rng(0), np.zeros(0)

    def add_symbols(self, symbols: Samples) -> None:
        ranks = np.append(self._ranks, self._generator.random(symbols.size))
        kept = np.argpartition(ranks, min(ranks.size - 1, _MOST_SYMBOLS))[:_MOST_SYMBOLS]
        self._ranks, self.symbols = ranks[kept], np.append(self.symbols, symbols)[kept]


class Plot(Sink):
    def __init__(self, path: Path, sample_rate_hz: float) -> None:
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise InputError("--plot needs Matplotlib: install beamlock's extra `plot`") from None
        self._figure = Figure(layout="constrained")
        formats = self._figure.canvas.get_supported_filetypes()
        if path.suffix[1:].lower() not in formats:
            raise InputError(f"--plot: {path} must end in a picture's suffix: .png, .pdf or .svg")
        self._path, self._sample_rate_hz = path, sample_rate_hz
        self._users: dict[int, _UserTrace] = defaultdict(_UserTrace)

    def send(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, Telemetry):
                row = message.sample, message.crc_ok, *(getattr(message, name) for name in _TRACES)
                self._users[message.user].rows.extend(np.array(row, float))
            elif isinstance(message, Symbols) and message.payload:
                self._users[message.user].add_symbols(message.symbols)

    def save(self) -> None:
        columns = min(max(len(self._users), 1), _CONSTELLATIONS_IN_A_ROW)
        rows = max(-(-len(self._users) // columns), 1)
        self._figure.set_size_inches(10, 6 + 2.2 * rows)
        grid = self._figure.add_gridspec(2, height_ratios=(6, 2.2 * rows))
        upper, lower = map(self._figure.add_subfigure, (grid[0], grid[1]))
        traces = upper.subplots(len(_TRACES), sharex=True)
        for index, (user, history) in enumerate(sorted(self._users.items())):
            sample, passed, *values = np.reshape(history.rows, (-1, 2 + len(_TRACES))).T
            time_ms, failed, colour = 1e3 * sample / self._sample_rate_hz, passed == 0, f"C{index}"
            for axes, value in zip(traces, values, strict=True):
                axes.plot(time_ms[~failed], value[~failed], ".", color=colour)
                axes.plot(time_ms[failed], value[failed], "x", color=colour)
            axes = lower.add_subplot(rows, columns, index + 1, aspect="equal")
            axes.plot(history.symbols.real, history.symbols.imag, ".", color=colour, markersize=1)
            axes.set(title=f"user {user}", xlim=(-1.6, 1.6), ylim=(-1.6, 1.6))
        for axes, label in zip(traces, _TRACES.values(), strict=True):
            axes.set_ylabel(label)
            axes.grid(alpha=0.3)
        traces[0].set_title("× marks a failed CRC" if self._users else "nobody was heard")
        traces[-1].set_xlabel("time, ms")
        self._figure.savefig(self._path)
