"""Known samples, written and read without the code under test."""

import json
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import End

RATE_HZ = 1e6


def noise(instants, channels, seed=0):
    """On a grid of 1/128, so that every sample format holds it exactly."""
    steps = np.random.default_rng(seed).integers(-128, 128, (instants, 2 * channels))
    return (steps / 128).astype(np.float32).view(np.complex64)


def to_bytes(samples, datatype="cf32_le"):
    number, _, order = datatype[1:].partition("_")
    kind, bits = number[0], int(number[1:])
    values = np.ascontiguousarray(samples).view(np.float32).astype(np.float64)
    if kind != "f":
        values = (values + (kind == "u")) * 2 ** (bits - 1)
    return values.astype(f"{'>' if order == 'be' else '<'}{kind}{bits // 8}").tobytes()


def core(**fields):
    return {f"core:{name}": value for name, value in fields.items()}


def write_recording(stem, samples, datatype="cf32_le", captures=None, **fields):
    """Returns the metadata's path."""
    described = core(
        datatype=datatype, version="1.2.5", num_channels=samples.shape[1], sample_rate=RATE_HZ
    )
    meta = {
        "global": described | core(**fields),
        "captures": [core(sample_start=0)] if captures is None else captures,
        "annotations": [],
    }
    Path(f"{stem}.sigmf-data").write_bytes(to_bytes(samples, datatype))
    path = Path(f"{stem}.sigmf-meta")
    path.write_text(json.dumps(meta, indent=1))
    return path


def read_runs(source, instants=None, *, buffer_instants=1000, patience_s=60):
    """Read to the end, or `instants` in all: (first_sample, fresh, samples) for each run."""
    runs, total, next_sample = [], 0, None
    deadline_s = time.monotonic() + patience_s
    while total != instants:
        assert time.monotonic() < deadline_s, f"only {total} instants came"
        room = buffer_instants if instants is None else min(buffer_instants, instants - total)
        out = np.full((room, source.channels), np.nan, np.complex64)
        chunk = source.read(out, 0.05)
        if isinstance(chunk, End):
            break
        if chunk is None:
            continue
        assert 0 < chunk.count <= room
        if chunk.fresh or chunk.first_sample != next_sample:
            runs.append((chunk.first_sample, chunk.fresh, []))
        runs[-1][2].append(out[: chunk.count])
        next_sample = chunk.first_sample + chunk.count
        total += chunk.count
    return [(first, fresh, np.concatenate(parts)) for first, fresh, parts in runs]


def outline(runs):
    return [(first, len(samples), fresh) for first, fresh, samples in runs]


def read_until(source, condition, patience_s=60):
    """Keep a source that has no samples to give running, until `condition()` holds."""
    deadline_s = time.monotonic() + patience_s
    while not condition():
        assert time.monotonic() < deadline_s
        assert source.read(np.empty((16, source.channels), np.complex64), 0.02) is None


def read_recording(path, *, channels=None, sample_rate_hz=None, start=0, stop=None, **settings):
    """The runs of a recording in any format."""
    path = tuple(map(str, path)) if isinstance(path, list) else str(path)
    source = SigmfSource(
        SigmfSettings(path, **settings),
        channels=channels,
        sample_rate_hz=sample_rate_hz,
        start=start,
        stop=stop,
    )
    with closing(source):
        runs = read_runs(source, buffer_instants=77)
        assert [(span.first_sample, span.count, span.fresh) for span in source.spans] == outline(
            runs
        )
        assert source.total_samples == sum(len(samples) for *_, samples in runs)
        return runs


def write_collection(folder, streams, **fields):
    path = folder / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": core(version="1.2.5", streams=streams) | fields}))
    return path
