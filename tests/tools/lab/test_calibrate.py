import json
import logging
from dataclasses import replace

import msgspec
import numpy as np
import pytest

import beamlock
from beamlock.antennas.calibration import AntennaErrors, CalibrationFile, load_calibration
from beamlock_drivers.source import InputError
from beamlock_tools.lab.calibrate import estimate_calibration
from beamlock_tools.simulator import (
    Frontend,
    OneRing,
    Scene,
    Sender,
    Simulation,
    bench_top_config,
    paper_config,
)

LINE_OF_SIGHT = OneRing(0, 1, 1)
ERRORS = Frontend(phase_spread_deg=180, gain_spread_db=3)


def sounding(config, frontend=ERRORS, channel=LINE_OF_SIGHT, frames=8, **sender):
    user = Sender(0, **{"doa_deg": 70, "snr_db": 15} | sender)
    scene = Scene(config, (user,), channel, frames, gap_samples=(0, 300), frontend=frontend, seed=3)
    simulation = Simulation(scene)
    return simulation.capture()[0], simulation.radios


def save(path, antennas, config, **fields):
    rate_hz = config.waveform.sample_rate_hz
    CalibrationFile(sample_rate_hz=rate_hz, antennas=antennas, **fields).save(path)
    return path


def misses(found, gains, delays):
    """In gain (dB), phase (degrees) and delay, apart from what all antennas have in common."""
    gain_db, phase_deg, delay = np.array([msgspec.structs.astuple(a) for a in found.antennas]).T
    ratio = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)) / gains
    ratio /= ratio.mean()
    return (
        np.std(20 * np.log10(abs(ratio))),
        np.std(np.angle(ratio, deg=True)),
        np.std(delay - delays),
    )


@pytest.mark.parametrize("snr_db", [-3, 15])
def test_phases_come_as_close_as_the_noise_allows(snr_db):
    config = paper_config(1, 32)
    samples, radios = sounding(config, snr_db=snr_db)
    found = estimate_calibration([samples], config, 0, 70)
    bound_deg = np.degrees((2 * 8 * 64 * 10 ** (snr_db / 10)) ** -0.5)
    gain_db, phase_deg, delay = misses(found, radios.gains, 0)
    assert found.frames == 8
    assert phase_deg < 1.5 * bound_deg
    assert gain_db < 1.5 * 8.686 * np.radians(bound_deg)
    assert delay == 0
    assert found.phase_error_deg == pytest.approx(bound_deg, rel=0.2)
    assert found.fit > 0.9


def test_delays_of_fractions_and_of_many_prefixes():
    config = bench_top_config(1, 8, sync={"max_cfo": 3})
    frontend = Frontend(phase_spread_deg=180, gain_spread_db=3, max_delay_samples=3)
    samples, radios = sounding(config, frontend, cfo=0.02, clock_ppm=10)
    samples[:, 5:] = np.roll(samples[:, 5:], 150, axis=0)
    found = estimate_calibration([samples], config, 0, 70)
    delays = radios.delay_samples + 150 * (np.arange(8) >= 5)
    assert np.all(np.array(misses(found, radios.gains, delays)) < [0.05, 0.4, 0.005])


def test_a_large_cfo_and_a_dead_antenna():
    config = paper_config(1, 8, sync={"max_cfo": 4})
    samples, radios = sounding(config, Frontend(phase_spread_deg=180, dead_antennas=(0,)), cfo=-3.3)
    found = estimate_calibration([samples], config, 0, 70)
    assert found.dead == [0]
    assert found.antennas.pop(0) == AntennaErrors(0, 0, 0)
    assert misses(found, radios.gains[1:], 0)[1] < 0.5


def test_echoes_show_in_the_fit():
    config = paper_config(1, 16)
    samples, _ = sounding(config, channel=OneRing(20, 3), snr_db=20)
    assert estimate_calibration([samples], config, 0, 70).fit < 0.7


def test_another_user_on_the_air_is_not_taken_for_a_delay():
    config = paper_config(2, 32)
    senders = (Sender(0, 70, 15), Sender(1, 120, 15))
    simulation = Simulation(Scene(config, senders, LINE_OF_SIGHT, 8, frontend=ERRORS, seed=3))
    found = estimate_calibration([simulation.capture()[0]], config, 0, 70)
    assert np.all(np.array(misses(found, simulation.radios.gains, 0)) < [0.5, 3, 0.05])


def test_the_wrong_user_is_not_calibrated_on():
    config = paper_config(2, 8)
    with pytest.raises(InputError, match="user 1 is not heard"):
        estimate_calibration([sounding(config, snr_db=30)[0]], config, 1, 70)


def test_applying_undoes_gain_phase_and_delay(tmp_path):
    config = bench_top_config(1, 4)
    errors = np.array([[0, 0, 0], [3, 100, 0.5], [-2, -45, -40.25], [1, 179, 7]])
    rng = np.random.default_rng(0)
    frequencies = np.fft.fftfreq(2048)
    spectrum = np.exp(2j * np.pi * rng.random(2048)) * (abs(frequencies) < 104 / 256)
    response = 10 ** (errors[:, 0] / 20) * np.exp(1j * np.radians(errors[:, 1]))
    response = response * np.exp(-2j * np.pi * np.outer(frequencies, errors[:, 2]))
    heard = np.fft.ifft(spectrum[:, None] * response, axis=0).astype(np.complex64)
    path = save(tmp_path / "a.json", [AntennaErrors(*row) for row in errors.tolist()], config)
    calibration = load_calibration(path, config)
    inner = slice(calibration.max_shift_samples, -calibration.max_shift_samples)
    clean = np.fft.ifft(spectrum)[inner, None]
    corrected = calibration.apply(heard)
    assert np.all(np.std(corrected[inner] - clean, axis=0) < 0.005 * clean.std())
    np.testing.assert_array_equal(
        calibration.apply(heard[500:900])[inner], corrected[500:900][inner]
    )


@pytest.mark.parametrize("max_delay_samples", [0, 3])
def test_angles_come_back_on_32_antennas_with_random_phases_and_gains(tmp_path, max_delay_samples):
    config = paper_config(3, 32, user={"code": "conv"})
    frontend = replace(ERRORS, max_delay_samples=max_delay_samples)
    samples, radios = sounding(config, frontend)
    path = save(
        tmp_path / "a.json", estimate_calibration([samples], config, 0, 70).antennas, config
    )
    angles = {0: 40, 1: 95, 2: 130}
    senders = tuple(Sender(user, angle, 15) for user, angle in angles.items())
    later = Simulation(
        Scene(config, senders, OneRing(2, 6), 10, "redraw", frontend=frontend, seed=3)
    )
    np.testing.assert_array_equal(later.radios.gains, radios.gains)
    calibrated = paper_config(3, 32, user={"code": "conv"}, array={"calibration": str(path)})
    frames = beamlock.Receiver(calibrated).decode(later.capture()[0])
    errors = [user.doa_deg - angles[user.user] for frame in frames for user in frame.users]
    assert len(errors) == 30
    assert all(user.crc_ok for frame in frames for user in frame.users)
    assert np.sqrt(np.mean(np.square(errors))) < 2


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"version": 2, "antennas": None}, "version 2"),
        ({"antennas": []}, "for 0 antennas"),
        ({"antennas": [{"gain_db": 0, "phase_deg": 0, "delay_samples": 1e9}]}, "delay_samples"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, change, named):
    config = paper_config(1, 1)
    path = save(tmp_path / "a.json", [AntennaErrors(0, 0, 0)], config)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(beamlock.ConfigError, match=f"array.calibration.*{named}"):
        load_calibration(path, config)


def test_another_frequency_warns_that_it_may_be_stale(tmp_path, caplog):
    caplog.set_level(logging.WARNING)
    source = {"kind": "soapy", "devices": ["driver=virtual"], "center_frequency_hz": 2.4e9}
    config = paper_config(1, 1, source=source)
    for frequency_hz in (2.4e9, 9e8):
        assert not caplog.text
        antennas = [AntennaErrors(0, 0, 0)]
        load_calibration(
            save(tmp_path / "a", antennas, config, center_frequency_hz=frequency_hz), config
        )
    assert "may be stale" in caplog.text
