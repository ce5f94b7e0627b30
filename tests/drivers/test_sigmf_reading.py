import codecs
import json
import os
import tarfile
import zipfile
from contextlib import closing

import numpy as np
import psutil
import pytest
import sigmf

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import Chunk, End, InputError
from support.recordings import (
    RATE_HZ,
    core,
    noise,
    outline,
    read_recording,
    read_runs,
    to_bytes,
    write_collection,
    write_recording,
)

SAMPLES = noise(500, 3)
DATATYPES = ["ci8", "cu8"] + [
    f"c{number}_{order}"
    for number in ("f32", "f64", "i32", "i16", "u32", "u16")
    for order in ("le", "be")
]


def assert_whole(path, **options):
    ((first, _, samples),) = read_recording(path, **options)
    assert first == 0
    np.testing.assert_array_equal(samples, SAMPLES)


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_complex_datatype(tmp_path, datatype):
    assert_whole(write_recording(tmp_path / "x", SAMPLES, datatype))


@pytest.mark.parametrize("ending", ["", ".", ".sigmf-meta", ".sigmf-data", ".sigmf"])
def test_the_path_takes_either_extension_or_none(tmp_path, ending):
    write_recording(tmp_path / "mesure à 2.4 GHz", SAMPLES)
    assert_whole(tmp_path / f"mesure à 2.4 GHz{ending}")


def test_headers_and_trailers_are_not_samples(tmp_path):
    captures = [core(sample_start=0, header_bytes=13), core(sample_start=200, header_bytes=5)]
    write_recording(tmp_path / "x", SAMPLES, captures=captures, dataset="x.dat", trailing_bytes=31)
    parts = (b"H" * 13, to_bytes(SAMPLES[:200]), b"H" * 5, to_bytes(SAMPLES[200:]), b"T" * 31)
    (tmp_path / "x.dat").write_bytes(b"".join(parts))
    (tmp_path / "x.sigmf-data").unlink()
    assert_whole(tmp_path / "x")
    assert_whole(tmp_path / "x.dat")


@pytest.mark.parametrize(
    ("captures", "offset", "expected"),
    [
        ([], 0, [(0, 500, True)]),
        ([(0, None), (100, None)], 0, [(0, 500, True)]),
        ([(50, None)], 0, [(0, 500, True)]),
        ([(0, 7), (100, 2**60), (300, None)], 0, [(7, 100, True), (2**60, 400, False)]),
        ([(0, 900), (100, 0)], 0, [(900, 100, True), (0, 400, True)]),
        ([(1000, None), (1100, 1150)], 1000, [(1000, 100, True), (1150, 400, False)]),
    ],
)
def test_captures_place_the_samples_in_their_stream(tmp_path, captures, offset, expected):
    captures = [core(sample_start=start, global_index=index) for start, index in captures]
    runs = read_recording(
        write_recording(tmp_path / "x", SAMPLES, captures=captures, offset=offset)
    )
    assert outline(runs) == expected
    np.testing.assert_array_equal(np.concatenate([samples for *_, samples in runs]), SAMPLES)


def test_a_range_keeps_its_indices(tmp_path):
    captures = [core(sample_start=0), core(sample_start=100, global_index=1000)]
    path = write_recording(tmp_path / "x", SAMPLES, captures=captures)
    runs = read_recording(path, start=90, stop=130)
    assert outline(runs) == [(90, 10, True), (1000, 30, False)]
    np.testing.assert_array_equal(runs[1][2], SAMPLES[100:130])
    with closing(SigmfSource(SigmfSettings(str(path)))) as source:
        source.seek(499)
        out = np.empty((9, 3), np.complex64)
        assert [source.read(out, 0), source.read(out, 0)] == [Chunk(1399, 1, True), End()]


@pytest.mark.parametrize("name", ["x.sigmf", "x.sigmf.gz", "x.sigmf.xz", "x.sigmf.zip"])
def test_archives_made_by_the_sigmf_package(tmp_path, name):
    recording = sigmf.fromfile(write_recording(tmp_path / "plain", SAMPLES, "ci16_le"))
    recording.archive(str(tmp_path / name))
    assert_whole(tmp_path / name)
    assert_whole(tmp_path / "x")


def test_a_collection_made_by_the_sigmf_package_and_its_archive(tmp_path):
    names = [f"antenna {9 - column}" for column in range(3)]
    for column, (name, datatype) in enumerate(zip(names, DATATYPES, strict=False)):
        write_recording(tmp_path / name, SAMPLES[:, column : column + 1], datatype)
    collection = sigmf.SigMFCollection([f"{n}.sigmf-meta" for n in names], base_path=tmp_path)
    collection.tofile(str(tmp_path / "all"))
    assert_whole(tmp_path / "all")
    assert_whole(tmp_path)
    with zipfile.ZipFile(tmp_path / "packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "all.sigmf-collection", "all.sigmf-collection")
        for file in tmp_path.glob("antenna*"):
            archive.write(file, f"{file.stem}/{file.name}")
    assert_whole(tmp_path / "packed.zip")


def test_a_collection_keeps_what_all_its_recordings_hold(tmp_path, caplog):
    write_recording(tmp_path / "a", SAMPLES[:450, :2])
    write_recording(tmp_path / "b", SAMPLES[20:, 2:], captures=[core(global_index=20)])
    ((first, _, samples),) = read_recording(write_collection(tmp_path, ["a", "b"]))
    assert first == 20
    np.testing.assert_array_equal(samples, SAMPLES[20:450])
    assert "430 of 480 instants" in caplog.text


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
        lambda text: text.replace("1000000.0", '"1e6"').replace(": 3,", ": 3.0,").encode(),
        lambda text: text.replace('"annotations": []', '"annotations": [{"x": NaN}]').encode(),
    ],
)
def test_metadata_as_people_save_it(tmp_path, save):
    path = write_recording(tmp_path / "x", SAMPLES, author="AUTHOR")
    path.write_bytes(save(path.read_text().replace("AUTHOR", "Müller à 20 °C")))
    assert_whole(path, channels=3, sample_rate_hz=RATE_HZ)


@pytest.mark.parametrize("kept_bytes", [0, 24 * 50 + 5, 24 * 100, 24 * 300 + 23])
def test_a_truncated_recording_reads_up_to_the_cut(tmp_path, caplog, kept_bytes):
    captures = [core(sample_start=0), core(sample_start=200)]
    path = write_recording(tmp_path / "x", SAMPLES, captures=captures)
    os.truncate(tmp_path / "x.sigmf-data", kept_bytes)
    assert (
        b"".join(run[2].tobytes() for run in read_recording(path))
        == SAMPLES[: kept_bytes // 24].tobytes()
    )
    assert "truncated" in caplog.text


def test_a_cut_at_a_whole_instant_shows_in_the_annotations(tmp_path, caplog):
    path = write_recording(tmp_path / "x", SAMPLES)
    marks = [core(sample_start=10, sample_count=5), core(sample_start=400, sample_count=100)]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"annotations": marks}))
    assert_whole(path)
    assert not caplog.text
    os.truncate(tmp_path / "x.sigmf-data", 24 * 300)
    assert outline(read_recording(path)) == [(0, 300, True)]
    assert "truncated" in caplog.text


def test_a_truncated_archive_reads_up_to_the_cut(tmp_path, caplog):
    write_recording(tmp_path / "x", SAMPLES)
    with tarfile.open(tmp_path / "cut.sigmf", "w") as archive:
        for name in ("x.sigmf-meta", "x.sigmf-data"):
            archive.add(tmp_path / name, name)
    start = (tmp_path / "cut.sigmf").read_bytes().index(to_bytes(SAMPLES))
    os.truncate(tmp_path / "cut.sigmf", start + 24 * 100 + 1)
    np.testing.assert_array_equal(read_recording(tmp_path / "cut.sigmf")[0][2], SAMPLES[:100])
    assert "truncated" in caplog.text


def test_a_file_that_shrinks_while_it_is_read_is_an_error_not_a_crash(tmp_path):
    source = SigmfSource(SigmfSettings(str(write_recording(tmp_path / "x", SAMPLES))))
    os.truncate(tmp_path / "x.sigmf-data", 0)
    with pytest.raises(InputError, match="became shorter"):
        read_runs(source)


@pytest.mark.parametrize(
    ("fields", "options", "named"),
    [
        ({}, {"channels": 4}, "array.antennas is 4, but .* has 3"),
        ({}, {"sample_rate_hz": 2e6}, "sample_rate_hz is 2000000, but .* has 1000000"),
        ({"num_channels": 10**9}, {}, "<= 1024.*core:num_channels"),
        ({"sample_rate": 1e-320}, {}, "core:sample_rate"),
        ({"num_channels": "many"}, {}, "core:num_channels"),
        ({"dataset": "gone.bin"}, {}, "gone.bin is missing"),
        ({"dataset": "a\0b"}, {}, "no file name"),
    ],
)
def test_a_contradiction_is_named(tmp_path, fields, options, named):
    with pytest.raises(InputError, match=named):
        read_recording(write_recording(tmp_path / "x", SAMPLES, **fields), **options)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "not valid SigMF"),
        ('{"global": {\n"core:datatype": "cf32_le",,}}', "line 2"),
        ('{"global": {}}', "core:datatype"),
        ('{"global": {"core:datatype": "ri16_le"}}', "real-valued"),
        ('{"global": {"core:datatype": "cf16"}}', "no sample format"),
        ('{"x": ' + "[" * 100_000, "nested too deeply"),
    ],
    ids=range(6),
)
def test_bad_metadata_is_named(tmp_path, text, named):
    path = write_recording(tmp_path / "x", SAMPLES)
    path.write_text(text)
    with pytest.raises(InputError, match=named):
        read_recording(path)


def test_huge_metadata_is_refused_unread(tmp_path):
    path = write_recording(tmp_path / "x", SAMPLES)
    os.truncate(path, 2**31)
    with pytest.raises(InputError, match="over the limit"):
        read_recording(path)


def test_missing_files_are_named(tmp_path):
    with pytest.raises(InputError, match="no recording at"):
        read_recording(tmp_path / "x")
    (tmp_path / "bare.cf32").write_bytes(to_bytes(SAMPLES))
    with pytest.raises(InputError, match="--format"):
        read_recording(tmp_path / "bare.cf32")
    assert_whole(tmp_path / "bare.cf32", format="cf32", channels=3)


@pytest.mark.parametrize("name", ["../outside", "{}/outside", "..\\outside", "link"])
def test_metadata_cannot_name_a_file_outside_its_folder(tmp_path, name):
    write_recording(tmp_path / "outside", SAMPLES)
    folder = tmp_path / "inside"
    folder.mkdir()
    for ending in (".sigmf-meta", ".sigmf-data"):
        (folder / f"link{ending}").symlink_to(tmp_path / f"outside{ending}")
    name = name.format(tmp_path)
    recording = write_recording(folder / "x", SAMPLES, dataset=f"{name}.sigmf-data")
    for path in (recording, write_collection(folder, [{"name": name}])):
        with pytest.raises(InputError, match="outside its folder"):
            read_recording(path)


def test_a_link_in_an_archive_is_not_followed(tmp_path):
    path = write_recording(tmp_path / "x", SAMPLES)
    with tarfile.open(tmp_path / "linked.sigmf", "w") as archive:
        archive.add(path, path.name)
        link = tarfile.TarInfo("x.sigmf-data")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "x.sigmf-data")
        archive.addfile(link)
    with pytest.raises(InputError, match="not a plain file"):
        read_recording(tmp_path / "linked.sigmf")


def test_pages_that_have_been_read_are_let_go(tmp_path):
    path = write_recording(tmp_path / "x", SAMPLES)
    os.truncate(tmp_path / "x.sigmf-data", 24 * 4_000_000)
    source = SigmfSource(SigmfSettings(str(path)))
    out = np.empty((10_000, 3), np.complex64)
    while source.read(out, 0) != End():
        pass
    maps = psutil.Process().memory_maps()
    (resident,) = [entry.rss for entry in maps if entry.path == str(tmp_path / "x.sigmf-data")]
    assert resident < 8 << 20
