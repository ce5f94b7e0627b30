"""SigMF as other tools write it."""

import hashlib
import json
from contextlib import closing

import numpy as np
import pytest
import sigmf

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_drivers.source import InputError
from support.recordings import (
    core,
    noise,
    outline,
    read_recording,
    write_collection,
    write_recording,
)

SAMPLES = noise(500, 3)
WHOLE = [(0, 500, True)]


def at(start, seconds, **fields):
    return core(sample_start=start, datetime=f"2024-05-01T12:00:{seconds}", **fields)


def write_members(folder, captures=(None,) * 3, fields=({},) * 3, samples=SAMPLES):
    for column, (own, extra) in enumerate(zip(captures, fields, strict=True)):
        path = write_recording(folder / f"m{column}", samples[:, column : column + 1], captures=own)
        meta = json.loads(path.read_text())
        path.write_text(json.dumps(meta | {"global": meta["global"] | extra}))
    return write_collection(folder, ["m0", "m1", "m2"])


def only_samples(path, **options):
    ((*_, samples),) = read_recording(path, **options)
    return samples


@pytest.mark.parametrize(
    ("first", "second", "lost"),
    [
        ("05.000100Z", "05.000337Z", 37),
        ("05.000100Z", "05.000301Z", 0),  # within its precision
        ("05.000100000Z", "05.000301000Z", 1),
        ("05Z", "05.000237Z", 37),
        ("05.001Z", "05.002Z", 0),
        ("05.001Z", "05.004Z", 2800),
        ("05Z", "06Z", 0),
        ("05.000100+00:00", "05.000337", 37),
        ("05.5Z", "05.000337Z", 0),  # the clock was set back
        # What gr-sigmf makes of a radio's time.
        ("05.25Z", "05.25023699999999999Z", 37),
        ("050Z", "05.00023699999999999999Z", 37),
        ("052.0000000000000002e-05Z", "05.00025700000000000001Z", 37),
        ("052e-05Z", "05.000257Z", 37),
        ("05.0001Z", "noon", 0),
    ],
)
def test_a_late_datetime_is_a_loss(tmp_path, first, second, lost):
    path = write_recording(tmp_path / "x", SAMPLES, captures=[at(0, first), at(200, second)])
    expected = [(0, 200, True), (200 + lost, 300, False)] if lost else WHOLE
    assert outline(read_recording(path)) == expected
    assert outline(read_recording(path, ignore_datetime=True)) == WHOLE


def test_a_global_index_outranks_the_time(tmp_path):
    captures = [at(0, "05.000000Z"), at(200, "09.000000Z", global_index=200), at(300, "09.000105Z")]
    runs = read_recording(write_recording(tmp_path / "x", SAMPLES, captures=captures))
    assert outline(runs) == [(0, 300, True), (305, 200, False)]


def test_times_line_a_collection_up(tmp_path):
    write_recording(tmp_path / "a", SAMPLES[20:, :2], captures=[at(0, "05.000020Z")])
    kept = np.r_[0:100, 150:500]
    write_recording(
        tmp_path / "b", SAMPLES[kept, 2:], captures=[at(0, "05Z"), at(100, "05.00015Z")]
    )
    runs = read_recording(write_collection(tmp_path, ["a", "b"]))
    assert outline(runs) == [(20, 80, True), (150, 350, False)]
    np.testing.assert_array_equal(np.concatenate([run[2] for run in runs]), SAMPLES[kept[20:]])


def test_members_at_different_frequencies_are_refused(tmp_path):
    tuned = [[core(frequency=2.4e9)], [core(frequency=2.4e9 + 0.4)], [core(frequency=None)]]
    assert outline(read_recording(write_members(tmp_path, tuned))) == WHOLE
    tuned[2].append(core(sample_start=99, frequency=2.400001e9))
    with pytest.raises(InputError, match=r"m0.* 2400000000 Hz, but .*m2.* 2400001000 Hz"):
        read_recording(write_members(tmp_path, tuned))


def test_only_an_unknown_extension_that_is_required_is_refused(tmp_path):
    def declare(name, optional):
        return [{"name": name, "version": "1.0.0", "optional": optional}]

    for fine in (declare("acme", True), declare("spatial", False), {"acme": "optional"}):
        assert (
            outline(read_recording(write_recording(tmp_path / "x", SAMPLES, extensions=fine)))
            == WHOLE
        )
    collection = write_collection(tmp_path, ["x"], **core(extensions=declare("acme", False)))
    with pytest.raises(InputError, match="requires the SigMF extension 'acme'"):
        read_recording(collection)
    for required in (declare("acme", False), {"acme": "v1.2"}):
        with pytest.raises(InputError, match="requires the SigMF extension 'acme'"):
            read_recording(write_recording(tmp_path / "x", SAMPLES, extensions=required))


def test_null_stands_for_any_optional_field(tmp_path):
    names = ["offset", "dataset", "trailing_bytes", "metadata_only", "sha512", "extensions"]
    capture = core(global_index=None, header_bytes=None, frequency=None, datetime=None)
    path = write_recording(tmp_path / "x", SAMPLES, captures=[capture], **dict.fromkeys(names))
    assert outline(read_recording(path)) == WHOLE
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {"captures": None, "annotations": None})
    )
    assert outline(read_recording(path)) == WHOLE


def test_a_collection_without_its_wrapper_or_named_by_a_member(tmp_path):
    path = write_members(tmp_path)
    path.write_text(json.dumps(json.loads(path.read_text())["collection"]))
    for name in ("all", "m1.sigmf-meta", "m2.sigmf-data"):
        np.testing.assert_array_equal(only_samples(tmp_path / name, channels=3), SAMPLES)
    np.testing.assert_array_equal(only_samples(tmp_path / "m1", channels=1), SAMPLES[:, 1:2])


@pytest.mark.parametrize(
    ("text", "encoding"), [("表示", "shift_jis"), ("ｱﾝﾃﾅ性能", "cp932"), ("成功", "big5")]
)
def test_free_text_whose_bytes_hold_a_backslash(tmp_path, text, encoding):
    path = write_recording(tmp_path / "x", SAMPLES, description="TEXT")
    path.write_bytes(path.read_text().replace("TEXT", text).encode(encoding))
    assert b"\\" in path.read_bytes()
    assert outline(read_recording(path)) == WHOLE


def test_hashes_are_checked_on_request(tmp_path, caplog):
    path = write_recording(tmp_path / "x", SAMPLES)
    read_recording(path, verify=True)
    assert "not verified" in caplog.text
    data = tmp_path / "x.sigmf-data"
    write_recording(tmp_path / "x", SAMPLES, sha512=hashlib.sha512(data.read_bytes()).hexdigest())
    sigmf.SigMFCollection([path.name], base_path=tmp_path).tofile(str(tmp_path / "all"))
    assert outline(read_recording(tmp_path / "all", verify=True)) == WHOLE
    for changed, blamed in ((data, "x.sigmf-data"), (path, "x.sigmf-meta")):
        changed.write_bytes(changed.read_bytes() + b" ")
        assert outline(read_recording(tmp_path / "all")) == WHOLE
        with pytest.raises(InputError, match=f"{blamed} does not match"):
            read_recording(tmp_path / "all", verify=True)


@pytest.mark.parametrize("start", [b"", b"\xef\xbb\xbf"], ids=["clean", "with a mark"])
def test_millions_of_empty_captures_are_refused(tmp_path, start):
    path = write_recording(tmp_path / "x", SAMPLES, captures=[{}])
    path.write_bytes(start + path.read_bytes().replace(b"{}", b"{}," * 3_000_000 + b"{}"))
    with pytest.raises(InputError, match="too large: over 5,000,000 values"):
        read_recording(path)


def test_spatial_orders_the_channels_and_aligns_their_phases(tmp_path):
    phases_deg = [0, 90, -37.5]
    turned = (SAMPLES * np.exp(1j * np.radians(phases_deg))).astype(np.complex64)
    captures = [[{"spatial:phase_offset": phase}] for phase in phases_deg]
    write_members(tmp_path, captures, [{"spatial:channel_index": i} for i in range(3)], turned)
    points = [{"point": [0, 0.1 * m, 0.5]} for m in range(3)]
    path = write_collection(tmp_path, ["m2", "m1", "m0"], **{"spatial:element_geometry": points})
    np.testing.assert_allclose(only_samples(path), SAMPLES, atol=1e-6)
    with closing(SigmfSource(SigmfSettings(str(path)))) as source:
        np.testing.assert_allclose(source.positions_m, [[-0.1 * m, 0, 0.5] for m in range(3)])


def test_spatial_as_we_write_it(tmp_path):
    positions = np.array([[0, 0, 0], [-0.5, 0, 0], [0, 0.25, 1]])
    for name, index, columns, phase_deg in (("b", 0, [0, 1], 0.0), ("a", 2, [2], 90.0)):
        with SigmfWriter(
            tmp_path / name,
            channels=len(columns),
            sample_rate_hz=1e6,
            center_frequency_hz=299_792_458.0 / 2,
            positions_wavelengths=positions,
            channel_index=index,
            phase_offset_deg=phase_deg,
        ) as writer:
            writer.write(SAMPLES[:, columns] * (1j if phase_deg else 1))
    written = sigmf.fromfile(writer.meta_path)
    written.validate()
    assert written.get_global_field("spatial:num_elements") == 3
    points = [element["point"] for element in written.get_captures()[0]["spatial:element_geometry"]]
    assert points == [[0, 0, 0], [0, 1, 0], [0.5, 0, 2]]
    path = write_collection(tmp_path, ["a", "b"])
    np.testing.assert_allclose(only_samples(path), SAMPLES, atol=1e-6)
    with closing(SigmfSource(SigmfSettings(str(path)))) as source:
        np.testing.assert_allclose(source.positions_m, 2 * positions)


@pytest.mark.parametrize("corrected", [False, True])
def test_i_and_q_are_exchanged_only_once(tmp_path, corrected):
    with SigmfWriter(tmp_path / "x", channels=3, sample_rate_hz=1e6, iq_corrected=corrected) as out:
        out.write(SAMPLES)
    expected = SAMPLES if corrected else 1j * SAMPLES.conj()
    np.testing.assert_array_equal(only_samples(tmp_path / "x", swap_iq=True), expected)


def test_a_stated_geometry_is_held_against_the_configured_one(tmp_path, caplog):
    circle = np.exp(2j * np.pi * np.arange(3) / 3)

    def places(plan):
        return np.column_stack([plan.real, plan.imag, np.zeros(3)])

    options = {"center_frequency_hz": 2.4e9, "positions_wavelengths": places(circle)}
    with SigmfWriter(tmp_path / "x", channels=3, sample_rate_hz=1e6, **options) as writer:
        writer.write(SAMPLES)
    with closing(SigmfSource(SigmfSettings(str(tmp_path / "x")))) as source:
        for plan, agrees in (
            (5 + 1j * circle, True),
            (circle.conj(), False),
            (0.9 * circle, False),
        ):
            caplog.clear()
            source.compare_geometry(places(plan))
            assert ("positions_wavelengths = [[1.0, 0.0, 0.0], [-0.5," in caplog.text) != agrees
