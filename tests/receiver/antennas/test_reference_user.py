import numpy as np
import pytest

from beamlock import Channel, Receiver, Status, Telemetry
from beamlock.antennas.sounding import sound, without_errors
from beamlock.antennas.tracking import AntennaTracker
from beamlock.results import Sounding
from beamlock_tools.simulator import (
    Frontend,
    LineOfSight,
    OneRing,
    Scene,
    Sender,
    Simulation,
    bench_top_config,
)
from support.service import Script, run
from support.twins import twin_of

CARRIERS = np.r_[-104:0, 1:105]
ERRORS = Frontend(phase_spread_deg=180, gain_spread_db=3, max_delay_samples=2)
REFERENCE = {"reference_user": 0, "reference_doa_deg": 70}


def set_up(array=None, **tables):
    array = REFERENCE | (array or {})
    return bench_top_config(2, 8, waveform={"data_blocks": 4}, array=array, **tables)


def capture(config, frames, *, activity=1.0, channel=None, doa_deg=125, elevation_deg=0, seed=1):
    senders = (
        Sender(0, 70, 15, delay_samples=2.3, activity=activity),
        Sender(1, doa_deg, 15, delay_samples=4.6, elevation_deg=elevation_deg),
    )
    channel = channel or LineOfSight()
    scene = Scene(config, senders, channel, frames, gap_samples=300, frontend=ERRORS, seed=seed)
    return Simulation(scene).capture()


def of_user(frames, user):
    return [result for frame in frames for result in frame.users if result.user == user]


@twin_of(without_errors)
def test_a_sounding_finds_each_antennas_path_and_its_errors_come_out_again():
    rng = np.random.default_rng(0)
    gains = (rng.normal(size=5) + 1j * rng.normal(size=5)).astype(np.complex64)
    delays = rng.uniform(-3, 18, 5)
    channel = (gains * np.exp(-2j * np.pi * np.outer(CARRIERS, delays) / 256)).astype(np.complex64)
    found = sound(channel, CARRIERS, 256, 17, 0.0)
    np.testing.assert_allclose(found.delay_samples, delays, atol=1e-4)
    np.testing.assert_allclose(found.gains, gains, rtol=1e-4)
    assert found.fit == pytest.approx(1, abs=1e-4)
    left = without_errors(channel, CARRIERS, 0.4, gains, delays / 256)
    np.testing.assert_allclose(left, [np.exp(2j * np.pi * 0.4 * delays / 256)] * 208, atol=1e-5)


@pytest.mark.parametrize(("drift_deg", "most_error"), [(0, 0.4), (5, 1.2)])
def test_the_tracker_averages_a_still_array_and_follows_a_moving_one(drift_deg, most_error):
    rng, noise = np.random.default_rng(1), 1e-4
    tracker, errors = AntennaTracker(np.ones(16, np.complex64), 64), []
    rates = np.radians(drift_deg) * rng.uniform(-1, 1, 16)
    for frame in range(60):
        truth = np.exp(1j * rates * frame)
        heard = truth + rng.normal(0, (noise / 2) ** 0.5, (16, 2)) @ (1, 1j)
        heard *= np.exp(2j * np.pi * rng.random())
        assert not tracker.update(Sounding(heard, np.full(16, rng.random()), noise, 1.0), 0.0)
        errors.append(np.std(tracker.gains / truth))
    assert np.mean(errors[20:]) < most_error * noise**0.5


@pytest.mark.parametrize(
    ("array", "doa_deg", "elevation_deg"),
    [
        ({}, 125, 0),
        ({"geometry": "uca", "radius_wavelengths": 0.6}, 250, 0),
        ({"geometry": "ura", "columns": 4}, 125, 20),
    ],
)
def test_angles_and_paths_hold_through_drift_and_a_jump(array, doa_deg, elevation_deg):
    config = set_up(array)
    samples, truths = capture(config, 6, doa_deg=doa_deg, elevation_deg=elevation_deg)
    rng = np.random.default_rng(2)
    samples *= np.exp(1j * np.outer(np.linspace(0, 1, len(samples)), rng.uniform(-1, 1, 8)))
    samples[truths[3].start - 100 :] *= np.exp(2j * np.pi * rng.random(8))
    other = of_user(Receiver(config, paths=True).decode(samples), 1)
    assert [one.doa_deg for one in other] == pytest.approx([doa_deg] * 6, abs=0.5)
    assert [one.direct_doa_deg for one in other] == pytest.approx([doa_deg] * 6, abs=0.3)
    assert [one.elevation_deg or 0 for one in other] == pytest.approx([elevation_deg] * 6, abs=1)
    lateness = [one.arrival - frame.start - 4.6 for one, frame in zip(other, truths, strict=True)]
    assert 0 < lateness[0] < 2  # the median antenna's delay
    assert np.ptp(lateness) < 0.02
    assert all(one.channel is None and one.sounding is None for one in other)


def test_angles_wait_for_it_at_each_start_whatever_the_number_of_workers():
    config = set_up()
    (samples, truths), (both, _) = capture(config, 8, activity=0), capture(config, 8)
    first, last = 2, 5
    for frame in (first, last):
        span = slice(truths[frame].start - 100, truths[frame + 1].start - 100)
        samples[span] = both[span]
    samples[truths[last].start - 100 :, 4:] *= 1j

    def through(workers):
        config = set_up(workers={"count": workers}, publish={"channels": True})
        messages = run(Script([(0, samples), (0, samples)]), config)
        return [m for m in messages if not isinstance(m, Status)], messages[-1]

    (messages, status), (others, _) = through(1), through(3)
    assert messages == others
    angles = [m.doa_deg for m in messages if isinstance(m, Telemetry) and m.user == 1]
    assert angles == pytest.approx(([None] * first + [125] * (8 - first)) * 2, abs=0.5)
    assert (status.calibrated, status.phase_jumps) == (True, 2)
    assert status.calibration_age_s * 10e6 == pytest.approx(
        len(samples) - truths[last].start, abs=20
    )
    response = [m for m in messages if isinstance(m, Channel)][-1].response
    steps = response[:, 1:] / response[:, :-1]
    assert np.abs(steps - np.exp(-1j * np.pi * np.cos(np.radians(125)))).mean() < 0.05


def test_a_reference_out_of_sight_gives_a_warning_and_no_angles(caplog):
    config = set_up()
    frames = Receiver(config).decode(capture(config, 2, channel=OneRing(40, 10))[0])
    assert [one.doa_deg for one in of_user(frames, 1)] == [None, None]
    assert caplog.text.count("clear its line of sight") == 1
