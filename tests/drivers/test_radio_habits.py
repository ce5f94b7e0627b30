"""What real radios' modules do, each habit on the virtual radio's personality for it."""

import logging
from contextlib import closing

import numpy as np
import pytest

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.sending.opening import open_sink
from beamlock_drivers.soapy.source import SoapySource
from beamlock_drivers.source import InputError
from support.recordings import read_runs, read_until, write_recording

RATE_HZ = 2e6
TONE_CYCLES = 0.375  # 750 kHz, at which a sixteenth of a sample is 8°
SHARED = {"clock_source": "external", "time_source": "external"}


@pytest.fixture
def radios(virtual, tmp_path):
    """Opens two-channel devices, whose antennas all hear one tone."""
    tone = 0.3 * np.exp(2j * np.pi * TONE_CYCLES * np.arange(8000))
    capture = write_recording(tmp_path / "air", np.outer(tone, np.ones(8)).astype(np.complex64))

    def open_radios(personality, *devices, channels=2, **settings):
        names = tuple(
            virtual(capture=capture, personality=personality, first_channel=2 * index, **device)
            + f",channels={channels}"
            for index, device in enumerate(devices or [{}])
        )
        settings = SoapySettings(names, 2.45e9, **{"gain_db": 30} | settings)
        return closing(
            SoapySource(settings, channels=channels * len(names), sample_rate_hz=RATE_HZ)
        )

    return open_radios


def phases_deg(samples):
    return np.angle(samples[-200:].T @ samples[-200:, 0].conj(), deg=True)


def turned_deg(before, after):
    return np.abs((phases_deg(after) - phases_deg(before) + 180) % 360 - 180).max()


def test_after_an_overflow_all_usrps_are_back_in_step(radios):
    with radios("uhd", {}, {"overflow": "9000+50000"}, {}, {}, **SHARED) as source:
        runs = read_runs(source, 60_000)
    assert len(runs) == 2
    assert (source.overflows, source.reopens) == (1, 0)
    assert turned_deg(runs[0][2], runs[1][2]) < 1


def test_radios_that_lose_an_unknown_amount_report_lost_coherence(radios):
    devices = ({"timestamps": "off"}, {"timestamps": "off", "overflow": "5000+77"})
    out, chunks = np.empty((1000, 4), np.complex64), []
    with radios("ideal", *devices, gain_db=0) as source:
        while sum(chunk.count for chunk in chunks) < 8000:
            chunks += filter(None, [source.read(out, 0.1)])
    assert sum(chunk.coherence_lost for chunk in chunks) == 1


def test_an_early_error_does_not_end_timed_starts(radios, caplog):
    with radios("uhd", {"early_error": 1}) as source:
        assert read_runs(source, 1000)
    assert "reopening" in caplog.text


def test_timed_tuning_gives_the_same_phases_at_each_start(radios):
    def once():
        boards = [{"board": "x310"}] * 2
        with radios("uhd", *boards, timed_tuning=True, **SHARED) as source:
            return read_runs(source, 500)[0][2]

    assert turned_deg(once(), once()) < 1


@pytest.mark.parametrize(
    ("personality", "device", "settings", "words"),
    [
        ("uhd", {"board": "b200mini"}, SHARED, "one reference input"),
        ("hackrf", {}, {"lo_offset_hz": 1e6}, "no digital mixer"),
        ("bladerf", {}, {"timed_tuning": True}, "no timed commands"),
    ],
)
def test_what_a_radio_cannot_do_is_named(radios, personality, device, settings, words):
    with (
        radios(personality, device, channels=1, **settings) as source,
        pytest.raises(InputError, match=words),
    ):
        read_until(source, lambda: False)


@pytest.mark.parametrize("personality", ["uhd", "lime"])
def test_ports_arguments_and_the_oscillators_offset_arrive(radios, caplog, personality):
    caplog.set_level(logging.DEBUG, "beamlock_drivers")
    ports = {"antenna_port": ("RX1", "RX2")} if personality == "uhd" else {}
    settings = {"tune_args": "mode_n=integer", "device_settings": "bias=on", "lo_offset_hz": 3e6}
    with radios(personality, **ports, **settings) as source:
        samples = read_runs(source, 500)[0][2]
    np.testing.assert_allclose(np.abs(samples), 0.3, atol=0.01)  # a LimeSDR's first port is deaf
    port = "RX2" if ports else "LNAH"
    for words in ("mode_n=integer", "bias=on", "oscillator 2453000", f"{port} on channel 1"):
        assert words in caplog.text


@pytest.mark.parametrize(("personality", "channels"), [("bladerf", 2), ("rtlsdr", 1)])
def test_neither_headers_nor_byte_counts_break_the_stream(radios, personality, channels):
    with radios(personality, channels=channels) as source:
        ((_, _, samples),) = read_runs(source, 400_000)
    steps = samples[1:] * samples[:-1].conj() / 0.09
    np.testing.assert_allclose(steps, np.exp(2j * np.pi * TONE_CYCLES), atol=0.1)


@pytest.mark.parametrize("personality", ["bladerf", "pluto"])
def test_a_stalled_transmitter_counts_what_was_late(virtual, tmp_path, personality):
    stall = {"stall_at_write": 1 if personality == "bladerf" else 70, "stall_ms": 700}
    name = virtual(personality=personality, air=tmp_path / "air", **stall)
    settings = SoapySettings((name,), 1e9, gain_db=50)
    with closing(open_sink(settings, sample_rate_hz=1e5)) as sink:
        for _ in range(20):
            sink.send(np.full(1000, 0.1, np.complex64), lambda now_ns: now_ns + -now_ns % 10**7)
    assert sink.late_bursts > 0
    assert sink.sent_bursts <= 20 - sink.late_bursts + 1
