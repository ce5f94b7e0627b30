import json
import resource
import signal
from contextlib import closing, contextmanager

import numpy as np
import pytest
import sigmf

from beamlock_drivers.formats import sample_format
from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_drivers.source import InputError
from support.recordings import RATE_HZ, noise, outline, read_runs, to_bytes

SAMPLES = noise(600, 2)


def open_writer(folder, **options):
    return SigmfWriter(folder / "x", channels=2, sample_rate_hz=RATE_HZ, **options)


def validated_runs(writer):
    sigmf.validate.validate(json.loads(writer.meta_path.read_text()))
    with closing(SigmfSource(SigmfSettings(str(writer.meta_path)))) as source:
        return read_runs(source)


@contextmanager
def files_limited_to(size):
    """Writes beyond `size` fail part-way, as they do on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le", "ci8", "cu8", "ci32_be"])
def test_the_sigmf_package_reads_what_we_write(tmp_path, datatype):
    with open_writer(tmp_path, datatype=datatype, fields={"beamlock:seed": 3}) as writer:
        writer.write(SAMPLES[:100])
        writer.annotate(5, 20, {"beamlock:cfo": np.float32(0.5)})
        writer.write(SAMPLES[100:], 150)
        writer.annotate(120, 20, {"core:label": "second"})
    assert writer.data_path.read_bytes() == to_bytes(SAMPLES, datatype)
    theirs = sigmf.fromfile(writer.meta_path)
    theirs.validate()
    assert [entry["core:sample_start"] for entry in theirs.get_annotations()] == [5, 120]
    assert outline(validated_runs(writer)) == [(0, 100, True), (150, 500, False)]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.sigmf-data", "x.sigmf-meta"]


def test_integers_clip_rather_than_wrap():
    samples = np.array([2 - 2j, 1 + 0.5j, complex(np.nan, np.inf)], np.complex64)
    values = sample_format("ci16_le").encode(samples).view("<i2")
    assert values.tolist() == [32767, -32768, 32767, 16384, 0, 32767]


def test_it_is_valid_after_every_write_without_being_closed(tmp_path):
    with open_writer(tmp_path) as writer:
        assert validated_runs(writer) == []
        for part in range(3):
            writer.write(SAMPLES[:10], 100 * part)
            assert [run[0] for run in validated_runs(writer)] == [0, 100, 200][: part + 1]


@pytest.mark.parametrize("instants", [1, 100], ids=["metadata fills it", "samples fill it"])
def test_a_full_disk_leaves_a_valid_recording(tmp_path, instants):
    with open_writer(tmp_path) as writer, files_limited_to(4001), pytest.raises(OSError):
        for part in range(1000):
            writer.write(SAMPLES[:instants], 1000 * part)
    runs = validated_runs(writer)
    assert sum(len(samples) for *_, samples in runs) == writer.samples_written > 40
    assert [first for first, *_ in runs] == list(range(0, 1000 * len(runs), 1000))
    assert writer.data_path.stat().st_size == 16 * writer.samples_written


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot write .*nowhere"):
        open_writer(tmp_path / "nowhere")
