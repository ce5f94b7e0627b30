"""Checks a set-up against its source."""

import time
from collections.abc import Iterator
from contextlib import closing

from beamlock import Config, parse_config
from beamlock.antennas.shapes import positions_wavelengths
from beamlock.dtypes import Samples
from beamlock.standards import describe
from beamlock_drivers.opening import open_source
from beamlock_drivers.settings import SigmfSettings, SourceSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import InputError, Source
from beamlock_tools.doctor.diagnosis import MAX_ID, check_samples
from beamlock_tools.doctor.finding import Finding
from beamlock_tools.lab.segments import read_segments

_MAX_VALUES = 1 << 24  # 128 MB


def default_config(capture: SigmfSettings) -> Config:
    """For a recording that comes with no set-up."""
    with closing(SigmfSource(capture)) as source:
        if source.sample_rate_hz is None:
            raise InputError(f"{capture.paths[0]} states no sample rate: give a set-up too")
        return parse_config(
            {
                "waveform": {"sample_rate_hz": source.sample_rate_hz},
                "array": {"antennas": source.channels, "geometry": "unknown"},
                "users": [{"id": 0}],
            }
        )


def examine(
    config: Config,
    settings: SourceSettings,
    *,
    seconds: float,
    patience_s: float,
    max_id: int = MAX_ID,
) -> Iterator[Finding]:
    antennas, waveform = config.array.antennas, config.waveform
    wanted = int(min(seconds * waveform.sample_rate_hz, _MAX_VALUES // antennas))
    wanted = max(wanted, 3 * describe(config).frame_samples(config))
    segments: list[Samples] = []
    # The source is closed before the slow checks, which would make it overflow.
    with closing(
        open_source(settings, channels=antennas, sample_rate_hz=waveform.sample_rate_hz)
    ) as source:
        if isinstance(source, SigmfSource):
            source.compare_geometry(positions_wavelengths(config.array))
        deadline_s = time.monotonic() + 2 * patience_s + wanted / waveform.sample_rate_hz
        for segment in read_segments(source, wanted, patience_s):
            segments.append(segment)
            if sum(map(len, segments)) >= wanted or time.monotonic() > deadline_s:
                break
        finding = _judge_stream(source, segments, patience_s)
    yield finding
    if segments:
        yield from check_samples(segments, config, live=source.live, max_id=max_id)


def _judge_stream(source: Source, segments: list[Samples], patience_s: float) -> Finding:
    counts = {
        "gaps": max(0, len(segments) - 1),
        "overflows": source.overflows,
        "reopens": source.reopens,
        "bad messages": source.bad_messages,
    }
    faults = ", ".join(f"{name}: {count}" for name, count in counts.items() if count)
    if not segments:
        state = "connected, but" if source.connected else "not connected:"
        text = f"{state} no sample in {patience_s:g} s; start the sender, or plug the radio in"
        return Finding("stream", "problem", f"{text} ({faults})" if faults else text)
    text = f"{sum(map(len, segments)):,} instants on {source.channels} antennas"
    if faults:
        return Finding("stream", "problem", f"{text}; {faults}")
    return Finding("stream", "ok", f"{text}, none lost")
