import json
from dataclasses import replace

import numpy as np
import pytest

from beamlock import Transmitter
from beamlock_drivers.source import InputError
from beamlock_tools.simulator import (
    BusyBand,
    GainStep,
    NoiseBurst,
    OneRing,
    Scene,
    Simulation,
    paper_config,
    senders_for,
)
from beamlock_tools.simulator.recording import write_recording

CONFIG = paper_config(2, 6, waveform={"data_blocks": 5})
FRAME, BLOCK = CONFIG.waveform.frame_samples, CONFIG.waveform.block_samples
FROM_85 = np.exp(-1j * np.pi * np.arange(6) * np.cos(np.radians(85)))


def scene_of(gap=50, **sender):
    senders = senders_for(CONFIG, [60, 115], snr_db=20, **sender)
    return Scene(CONFIG, senders, OneRing(0, 1, 1), frames=6, gap_samples=gap)


def over_the_noise(scene):
    simulation = Simulation(scene)
    samples, truths = simulation.capture()
    return samples / simulation.noise_power**0.5, truths


def added(scene, plain):
    (samples, truths), (before, _) = over_the_noise(scene), over_the_noise(plain)
    return samples - before, truths


@pytest.mark.parametrize(("motion", "gap"), [("fixed", 0), ("redraw", 0), ("redraw", FRAME)])
def test_untimed_senders_are_where_their_truth_says(motion, gap):
    simulation = Simulation(replace(scene_of(gap, offset_samples=(0, FRAME)), motion=motion))
    rest, truths = simulation.capture()
    for user in (user for truth in truths for user in truth.users):
        frame = Transmitter(CONFIG, user.user).frame(user.payload, user.sequence)
        t = user.start + np.arange(FRAME)
        rest[t] -= np.outer(frame * np.exp(2j * np.pi * user.cfo * t / 64), user.taps[0])
    assert np.mean(abs(rest) ** 2) / simulation.noise_power == pytest.approx(1, abs=0.05)
    starts = np.array([[user.start for user in truth.users] for truth in truths])
    assert np.diff(starts, axis=0).min() >= FRAME
    assert np.ptp(starts, axis=1).max() > 20


def test_annotations_start_where_each_untimed_packet_does(tmp_path):
    scene = scene_of(0, offset_samples=(0, FRAME))
    notes = json.loads(write_recording(scene, tmp_path / "a").read_text())["annotations"]
    sent = sorted((u.start, u.user) for t in Simulation(scene).capture()[1] for u in t.users)
    assert [(note["core:sample_start"], note["beamlock:user"]) for note in notes] == sent


def test_a_carrier_leaks_all_the_time_at_its_senders_cfo():
    plain = scene_of(cfo=0.3, activity=0.5)
    leaky = replace(plain, senders=(replace(plain.senders[0], leak_dbc=-18), plain.senders[1]))
    leak, _ = added(leaky, plain)
    np.testing.assert_allclose(abs(leak) ** 2, 10**0.2, rtol=1e-3)
    np.testing.assert_allclose(leak[1:] / leak[:-1], np.exp(2j * np.pi * 0.3 / 64), atol=1e-3)
    np.testing.assert_allclose(leak[:, 1] / leak[:, 0], -1j, atol=1e-3)


@pytest.mark.parametrize("antennas", [(), (2, 3)])
def test_the_gain_steps_within_each_frame(antennas):
    plain = scene_of()
    stepped, truths = over_the_noise(replace(plain, gain_step=GainStep(-9, antennas, 100)))
    expected, _ = over_the_noise(plain)
    for truth in truths:
        expected[truth.start + 100 : truth.start + FRAME, antennas or slice(None)] *= 10**-0.45
    np.testing.assert_allclose(stepped, expected, atol=1e-4)


def test_a_burst_covers_two_blocks_of_each_frame_from_its_angle():
    noise, truths = added(replace(scene_of(), bursts=(NoiseBurst(40),)), scene_of())
    is_on = abs(noise[:, 0]) > 0.01
    assert [is_on[t.start : t.start + FRAME].sum() for t in truths] == [2 * BLOCK] * 6
    assert np.mean(abs(noise[is_on]) ** 2) == pytest.approx(1e4, rel=0.15)
    np.testing.assert_allclose(noise, np.outer(noise[:, 0], FROM_85), atol=0.01)


def test_a_busy_band_is_on_in_half_of_its_stretches():
    plain = scene_of(20_000)
    noise, _ = added(replace(plain, busy_band=BusyBand(20)), plain)
    stretches = noise[: len(noise) // 700 * 700, 0].reshape(-1, 700)
    powers = np.mean(abs(stretches) ** 2, axis=1)
    assert np.all((powers < 1e-3) | (abs(powers - 100) < 20))
    assert np.mean(powers > 1) == pytest.approx(0.5, abs=0.12)
    np.testing.assert_allclose(noise, np.outer(noise[:, 0], FROM_85), atol=0.01)


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(InputError, match="offset_samples"):
        scene_of(offset_samples=FRAME + 1)
    with pytest.raises(InputError, match="antennas must lie from 0 to 5"):
        replace(scene_of(), gain_step=GainStep(6, (6,)))
