"""Each format is written by its own library, or by hand from its specification."""

import gzip
import logging
import os
import pickle
import struct
import sys
import tracemalloc
import wave
from contextlib import closing, suppress

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import End, InputError
from support.recordings import noise, outline, read_recording, to_bytes, write_recording

SAMPLES = noise(500, 3)


def pairs(samples, dtype="<i2"):
    return (np.stack([samples.real, samples.imag], -1) * 2**15).astype(dtype)


def assert_whole(path, expected=SAMPLES, **options):
    ((first, _, samples),) = read_recording(path, **{"channels": expected.shape[1], **options})
    assert first == 0
    np.testing.assert_array_equal(samples, expected)


def save_hdf5(file, arrays, **options):
    with h5py.File(file.name, "w") as hdf5:
        for name, array in arrays.items():
            hdf5.create_dataset(name, data=array, **options)


def save_matlab_73(file, arrays):
    with h5py.File(file.name, "w", userblock_size=512) as hdf5:
        for name, array in arrays.items():
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            hdf5.create_dataset(name, data=array.T, compression="gzip")
            hdf5[name].attrs["MATLAB_class"] = np.bytes_("single")
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


CONTAINERS = {
    "npz": lambda file, arrays: np.savez(file, **arrays),
    "compressed npz": lambda file, arrays: np.savez_compressed(file, **arrays),
    "matlab 4": lambda file, arrays: scipy.io.savemat(file, arrays, format="4"),
    "matlab 6": scipy.io.savemat,
    "matlab 7": lambda file, arrays: scipy.io.savemat(file, arrays, do_compression=True),
    "matlab 7.3": save_matlab_73,
    "hdf5": save_hdf5,
    "compressed hdf5": lambda file, arrays: save_hdf5(file, arrays, compression="gzip"),
}
FORMATS = CONTAINERS | {"npy": lambda file, arrays: np.save(file, arrays["rx"])}


def save(folder, kind, **arrays):
    with (folder / "capture.dat").open("wb") as file:
        FORMATS[kind](file, arrays)
    return folder / "capture.dat"


@pytest.mark.parametrize("kind", FORMATS)
def test_arrays_with_antennas_on_either_axis_whatever_the_format_says(tmp_path, kind):
    for array in (SAMPLES, SAMPLES.T, SAMPLES.T.astype(np.complex128, order="C")):
        path = save(tmp_path, kind, gain=np.ones((3, 3)), rx=array, weights=SAMPLES[:1])
        assert_whole(path)
    assert_whole(path, format="cf32_le")


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind != "matlab 4"])
def test_integers_with_i_and_q_on_a_last_axis(tmp_path, kind):
    for array in (pairs(SAMPLES), pairs(SAMPLES.T), np.asfortranarray(pairs(SAMPLES))):
        assert_whole(save(tmp_path, kind, rx=array))


@pytest.mark.parametrize("kind", ["npy", "hdf5", "matlab 7.3", "matlab 7"])
def test_vectors_spare_axes_and_byte_orders(tmp_path, kind):
    assert_whole(save(tmp_path, kind, rx=SAMPLES[:, 0]), SAMPLES[:, :1], channels=None)
    assert_whole(save(tmp_path, kind, rx=SAMPLES.T[None, :, None].astype(">c8")))


@pytest.mark.parametrize("kind", CONTAINERS)
def test_an_ambiguous_variable_or_axis_names_the_choices_and_the_flag(tmp_path, kind):
    path = save(tmp_path, kind, rx=SAMPLES, square=SAMPLES[:3])
    with pytest.raises(InputError, match=r"'rx' \(500 × 3\), 'square' \(3 × 3\) with --variable"):
        read_recording(path, channels=3)
    with pytest.raises(InputError, match=r"no array 'tx'.*'rx'"):
        read_recording(path, channels=3, variable="tx")
    with pytest.raises(InputError, match=r"rows or its columns.*--antenna-axis"):
        read_recording(path, channels=3, variable="square")
    with pytest.raises(InputError, match=r"500 × 3.*array.antennas is 4"):
        read_recording(path, channels=4, variable="rx")
    assert_whole(path, variable="rx")
    assert_whole(path, SAMPLES[:3], variable="square", antenna_axis=1)
    assert_whole(path, SAMPLES[:3].T, variable="square", antenna_axis=0)


@pytest.mark.parametrize("kind", FORMATS)
def test_real_values_are_refused(tmp_path, kind):
    with pytest.raises(InputError, match="does not hold I/Q samples"):
        read_recording(save(tmp_path, kind, rx=SAMPLES.real), channels=3)


def test_matlab_stores_whole_doubles_in_narrower_types(tmp_path):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    real, imaginary = np.arange(12).reshape(4, 3), -300 * np.arange(12).reshape(4, 3)
    fields = element(6, struct.pack(">II", 0x806, 0)) + element(5, struct.pack(">II", 4, 3))
    fields += struct.pack(">HH4s", 2, 1, b"rx") + element(2, real.astype("u1").tobytes("F"))
    fields += element(3, imaginary.astype(">i2").tobytes("F"))
    path = tmp_path / "x.mat"
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + element(14, fields))
    np.testing.assert_array_equal(scipy.io.loadmat(path)["rx"], real + 1j * imaginary)
    assert_whole(path, real + 1j * imaginary)


@pytest.mark.parametrize("kind", ["npy", "compressed npz", "matlab 7", "hdf5"])
def test_large_arrays_are_not_read_whole_and_can_be_sought(tmp_path, kind):
    array = np.zeros((4, 600_000), np.complex128)
    array[:, 400_000] = [1, 2j, 3, 4j]
    path = save(tmp_path, kind, rx=array)
    out = np.empty((20_000, 4), np.complex64)
    tracemalloc.start()
    with closing(SigmfSource(SigmfSettings(str(path)))) as source:
        while source.read(out, 0) != End():
            pass
        source.seek(400_000)
        source.read(out, 0)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert out[0].tolist() == [1, 2j, 3, 4j]
    assert peak_bytes < array.nbytes / 4


def test_a_truncated_array_is_read_up_to_the_cut(tmp_path, caplog):
    path = save(tmp_path, "npy", rx=SAMPLES)
    os.truncate(path, path.stat().st_size - 24 * 100)
    assert_whole(path, SAMPLES[:400])
    assert "truncated" in caplog.text


@pytest.mark.parametrize("kind", [*FORMATS, "wav", "gnuradio"])
def test_damage_is_an_input_error(tmp_path, kind):
    path = tmp_path / "capture.dat"
    if kind == "wav":
        scipy.io.wavfile.write(path, 10**6, pairs(SAMPLES[:20]).reshape(20, 6))
    elif kind == "gnuradio":
        path.write_bytes(2 * (gnuradio_header(10, 0.0) + to_bytes(SAMPLES[:10])))
    else:
        save(tmp_path, kind, rx=SAMPLES[:20])
    whole, rng, refused = path.read_bytes(), np.random.default_rng(1), 0
    for trial in range(40):
        damaged = bytearray(whole[: rng.integers(len(whole))] if trial % 2 else whole)
        for position in rng.integers(0, min(len(damaged), 260) or 1, 3 if damaged else 0):
            damaged[position] = rng.integers(256)
        path.write_bytes(damaged)
        refused += 1
        with suppress(InputError):
            read_recording(path, channels=3)
            refused -= 1
    assert refused


def test_hdf5_without_its_library_or_with_values_elsewhere(tmp_path, monkeypatch):
    (tmp_path / "other").write_bytes(to_bytes(SAMPLES))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("a/rx", (500, 3), "c8", external=[(tmp_path / "other", 0, 12_000)])
    with pytest.raises(InputError, match=r"'a/rx' .* in other files"):
        read_recording(tmp_path / "x.h5", channels=3, variable="/a/rx")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"beamlock\[hdf5\]"):
        read_recording(tmp_path / "x.h5", format="cf32_le")


@pytest.mark.parametrize("datatype", ["cu8", "ci16_le", "ci32_le", "cf32_le", "cf64_le"])
def test_wav(tmp_path, datatype):
    dtype = f"{datatype[1]}{int(datatype[2:4]) // 8}"
    tracks = np.frombuffer(to_bytes(SAMPLES, datatype), dtype).reshape(-1, 6)
    scipy.io.wavfile.write(tmp_path / "x.wav", 10**6, tracks)
    assert_whole(tmp_path / "x.wav", sample_rate_hz=1e6)
    with pytest.raises(InputError, match="has 1000000"):
        read_recording(tmp_path / "x.wav", sample_rate_hz=2e6)


def test_wav_of_24_bits_with_a_trailer_or_left_open(tmp_path):
    path = tmp_path / "x.wav"
    with wave.open(str(path), "wb") as file:
        file.setparams((6, 3, 10**6, 0, "NONE", ""))
        file.writeframes(
            np.frombuffer(to_bytes(SAMPLES, "ci32_le"), "u1").reshape(-1, 4)[:, 1:].tobytes()
        )
    whole = path.read_bytes()
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, 0, len(whole) - 44, 500, 0)
    trailer = b"LIST" + bytes(40)
    rf64 = b"RF64" + whole[4:12] + sizes + whole[12:40] + b"\xff" * 4 + whole[44:] + trailer
    for raw in (whole + trailer, whole[:40] + bytes(4) + whole[44:], rf64):
        path.write_bytes(raw)
        assert_whole(path)
    scipy.io.wavfile.write(path, 48_000, np.zeros(99, np.int16))
    with pytest.raises(InputError, match="two, I and Q"):
        read_recording(path)


def gnuradio_header(instants, fraction_s):
    """As GNU Radio 3.10's File Meta Sink writes it, for three antennas."""

    def entry(key, form, *values):
        return b"\x09\x07\x02\x00" + bytes([len(key)]) + key + struct.pack(f">B{form}", *values)

    return b"".join([
        entry(b"strt", "Q", 11, 171),
        entry(b"bytes", "Q", 11, 24 * instants),
        entry(b"rx_time", "IBQBd", 12, 2, 11, 1_700_000_000, 4, fraction_s),
        entry(b"cplx", "", 0),
        entry(b"type", "i", 3, 5),
        entry(b"size", "i", 3, 24),
        entry(b"rx_rate", "d", 4, 1e6),
        entry(b"version", "i", 3, 0) + b"\x06",
        entry(b"rx_freq", "d", 4, 2.4e9) + b"\x06",
    ])  # fmt: skip


@pytest.mark.parametrize("last_length", [270, 0], ids=["closed", "killed"])
@pytest.mark.parametrize("detached", [False, True])
def test_gnuradio_headers_are_not_samples_and_show_an_overflow(tmp_path, detached, last_length):
    headers = [gnuradio_header(*h) for h in ((100, 0.25), (130, 0.2501), (last_length, 0.250231))]
    segments = map(to_bytes, np.split(SAMPLES, [100, 230]))
    if detached:
        (tmp_path / "x.dat.hdr").write_bytes(b"".join(headers))
        headers = [b""] * 3
    (tmp_path / "x.dat").write_bytes(b"".join(map(bytes.__add__, headers, segments)))
    runs = read_recording(tmp_path / "x.dat", channels=3, sample_rate_hz=1e6, format="fc32")
    assert outline(runs) == [(0, 230, True), (231, 270, False)]
    np.testing.assert_array_equal(np.concatenate([run[2] for run in runs]), SAMPLES)


@pytest.mark.parametrize(("name", "datatype"), [("fc32", "cf32"), ("sc16", "ci16"), ("SC8", "ci8")])
def test_a_folder_or_list_of_bare_files_in_natural_order(tmp_path, caplog, name, datatype):
    caplog.set_level(logging.INFO)
    paths = [tmp_path / f"ch{number}.bin" for number in (8, 9, 10)]
    for column, path in enumerate(paths):
        path.write_bytes(to_bytes(SAMPLES[:, column], datatype))
    for other in ("set-up.toml", ".DS_Store", "README"):
        (tmp_path / other).write_text("no samples")
    assert_whole(tmp_path, format=name)
    assert "ch8.bin, ch9.bin, ch10.bin" in caplog.text
    assert_whole(sorted(paths), format=name)
    with pytest.raises(InputError, match=r"antennas is 6, but .* has 3"):
        read_recording(tmp_path, format=name, channels=6)


def test_a_list_may_hold_any_format(tmp_path):
    write_recording(tmp_path / "rx1", SAMPLES[:, :2])
    np.save(tmp_path / "rx2.npy", SAMPLES[:, 2])
    assert_whole(list(tmp_path.iterdir()))


def test_one_channel_after_another(tmp_path):
    (tmp_path / "x").write_bytes(to_bytes(SAMPLES.T, "ci16_le"))
    assert_whole(tmp_path / "x", format="sc16", planar=True)
    with pytest.raises(InputError, match="7 equal channels"):
        read_recording(tmp_path / "x", format="sc16", planar=True, channels=7)


@pytest.mark.parametrize(
    ("raw", "named"),
    [
        (pickle.dumps(SAMPLES), "pickle"),
        (gzip.compress(to_bytes(SAMPLES)), "unpack it"),
        (b"# Created by Octave 7.3.0\n", "Octave"),
        (b"0.25,0.5\r\n" * 999, "is text"),
        (b'{"global": {"core:datatype": "cf32_le"}}', "SigMF metadata"),
    ],
    ids=range(5),
)
def test_other_files_are_refused_by_name_despite_a_format(tmp_path, raw, named):
    (tmp_path / "x.bin").write_bytes(raw)
    with pytest.raises(InputError, match=named):
        read_recording(tmp_path / "x.bin", format="cf32_le", channels=3)
