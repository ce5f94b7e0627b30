"""Through the real SoapySDR library, on the virtual radio."""

import logging
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy import library
from beamlock_drivers.soapy.sending.opening import open_sink
from beamlock_drivers.soapy.source import SoapySource
from beamlock_drivers.source import InputError
from support.recordings import RATE_HZ, noise, outline, read_runs, read_until, write_recording

SAMPLES = noise(9973, 4) / 4


@pytest.fixture
def radios(virtual, tmp_path):
    """Opens a source on one device for each mapping of arguments. They all hear SAMPLES."""
    capture = write_recording(tmp_path / "air", SAMPLES)

    def open_radios(*devices, antennas=4, rate_hz=RATE_HZ, **settings):
        names = tuple(virtual(capture=capture, **device) for device in devices)
        settings = SoapySettings(names, 2.4e9, **settings)
        source = SoapySource(settings, channels=antennas, sample_rate_hz=rate_hz)
        return stack.enter_context(closing(source))

    with ExitStack() as stack:
        yield open_radios


def assert_in_place(runs):
    for first, _, samples in runs:
        expected = SAMPLES[(first + np.arange(len(samples))) % len(SAMPLES)]
        np.testing.assert_array_equal(samples, expected)


def test_settings_reach_the_device(radios, caplog):
    caplog.set_level(logging.DEBUG, "beamlock_drivers")
    source = radios(
        {"full_scale": 2048},
        antennas=3,
        channels=(3, 0, 1),
        gain_db=(0, 20 * np.log10(2), 0),
        antenna_port="TX/RX",
        bandwidth_hz=8e5,
        clock_source="external",
        time_source="internal",
        stream_args="buffers=64",
    )
    ((_, _, samples),) = read_runs(source, 500)
    np.testing.assert_array_equal(samples, SAMPLES[:500, [3, 0, 1]] * [1, 2, 1])
    for setting in ("antenna TX/RX", "bandwidth 800000", "clock external", "CS16 buffers=64"):
        assert setting in caplog.text


def test_chunks_carry_the_hardware_time(radios):
    before_ns = time.time_ns()
    source = radios({"lose": "3000+1"}, rate_hz=30.72e6 / 7)
    out = np.empty((999, 4), np.complex64)
    chunks = []
    while len(chunks) < 20:
        chunks += filter(None, [source.read(out, 0.1)])
    assert before_ns < chunks[0].time_ns < time.time_ns()
    for chunk in chunks:
        elapsed_ns = chunk.time_ns - chunks[0].time_ns
        assert elapsed_ns == pytest.approx(chunk.first_sample * 7e9 / 30.72e6, abs=2)
    assert chunks[-1].first_sample == sum(chunk.count for chunk in chunks[:-1]) + 1


def test_each_devices_losses_are_counted_to_the_sample(radios, caplog):
    source = radios(
        {"channels": 2, "overflow": "1000+50;5000+700", "lose": "9000+400000"},
        {"first_channel": 2, "lose": "3001+1;5500+333"},
        time_source="external",
        stall_timeout_s=30,
    )
    runs = read_runs(source, 10_000)
    assert [(first, first + count) for first, count, _ in outline(runs)] == [
        *((0, 1000), (1050, 3001), (3002, 5000), (5833, 9000)),
        (409_000, 410_884),
    ]
    assert_in_place(runs)
    assert (source.overflows, source.reopens) == (2, 0)
    assert "lost 50 samples in an overflow" in caplog.text
    assert "lost 1 samples without reporting it" in caplog.text


def test_a_reader_that_stays_away_loses_the_oldest_samples(radios, caplog):
    source = radios({})
    read_runs(source, 1)
    time.sleep(1.3)
    runs = read_runs(source, 5000)
    assert_in_place(runs)
    assert runs[-1][0] > 400_000
    assert source.overflows == 1
    assert "this host did not take them" in caplog.text


def test_a_vanished_radio_is_named_reopened_and_its_absence_counted(radios, caplog):
    source = radios(
        {"channels": 2},
        {"first_channel": 2, "serial": "flaky", "vanish": "3000+800000"},
        time_source="external",
    )
    assert_in_place(read_runs(source, 3000))
    read_until(source, lambda: not source.connected)
    runs = read_runs(source, 3000)
    assert_in_place(runs)
    assert runs[0][0] > 803_000
    assert not runs[0][1]
    assert (source.connected, source.reopens) == (True, 1)
    assert "serial=flaky" in caplog.text
    assert "calibration may be stale" in caplog.text


def test_a_silent_radio_times_out_and_is_reopened(radios, caplog):
    source = radios({"lose": "1000+3000000"}, stall_timeout_s=0.2)
    read_runs(source, 1000)
    read_until(source, lambda: not source.connected)
    assert source.timeouts == 1
    assert "has given no sample for 0.2 s" in caplog.text


def test_a_late_radio_is_waited_for(radios, caplog):
    source = radios({"late_ms": 700})
    read_until(source, lambda: "unplugged; trying again" in caplog.text)
    assert not source.connected
    assert_in_place(read_runs(source, 100))


@pytest.mark.parametrize("timestamps", ["off", "frozen"])
def test_without_timestamps_an_overflow_still_breaks_the_run(radios, caplog, timestamps):
    source = radios({"timestamps": timestamps, "overflow": "5000+77"})
    runs = read_runs(source, 6000)
    assert outline(runs) == [(0, 5000, True), (5000, 1000, True)]
    np.testing.assert_array_equal(runs[1][2], SAMPLES[5077:6077])
    assert caplog.text.count("gives no timestamps") == 1


@pytest.mark.parametrize(
    ("fault", "named"), [("pps", "sees no PPS"), ("reference", "does not lock")]
)
def test_a_missing_cable_is_named(radios, caplog, fault, named):
    devices = ({"channels": 2}, {"first_channel": 2, fault: 0})
    source = radios(*devices, clock_source="external", time_source="external")
    read_until(source, lambda: f"{fault}=0' {named}" in caplog.text)
    assert not source.connected


@pytest.mark.parametrize(
    ("device", "settings", "named"),
    [
        ({"master_clock_hz": 30.72e6}, {}, "sample_rate_hz is 1000000, but .* runs at 990967"),
        ({}, {"antennas": 3}, "array.antennas is 3, but the radios have 4"),
        ({}, {"channels": (0, 1, 2, 7)}, "source.channels lists 7"),
        ({}, {"gain_db": (1.0, 2.0)}, "lists 2 gains"),
        ({}, {"antenna_port": "LNAW"}, "no antenna_port 'LNAW': use 'RX2' or 'TX/RX'"),
        ({}, {"clock_source": "gpsdo"}, "no clock_source 'gpsdo'"),
        ({"driver": "nonesuch"}, {}, "no module for"),
    ],
)
def test_settings_that_the_radio_contradicts_are_named(radios, device, settings, named):
    with pytest.raises(InputError, match=named):
        read_runs(radios(device, **settings), 1)


def test_without_the_library_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(library, "_FILE_NAMES", ())
    monkeypatch.setattr("ctypes.util.find_library", lambda _: None)
    with pytest.raises(InputError, match="apt install"):
        library.load_library.__wrapped__()


def test_a_burst_arrives_at_its_time_and_a_late_one_is_counted(virtual, tmp_path):
    def settings(**device):
        name = virtual(air=tmp_path / "air", noise_dbfs=-200, **device)
        return SoapySettings((name,), 1e9, time_source="external")

    burst = SAMPLES[:, 0]  # longer than the device takes in one write
    source = SoapySource(settings(channels=2), channels=2, sample_rate_hz=1e5)
    with closing(source), closing(open_sink(settings(angle_deg=60), sample_rate_hz=1e5)) as sink:
        while (chunk := source.read(np.empty((1, 2), np.complex64), 0.1)) is None:
            pass
        start = (sink.now_ns() - chunk.time_ns) // 10_000 + 80_000
        sink.send_at(burst, chunk.time_ns + 10_000 * start)
        assert sink.late_bursts == 0
        sink.send_at(burst, chunk.time_ns)
        assert sink.late_bursts == 1
        ((first, _, heard),) = read_runs(source, start + len(burst))
    assert not heard[: start - first].any()
    np.testing.assert_allclose(heard[start - first : -1], np.outer(burst, [1, -1j]), atol=1e-4)
