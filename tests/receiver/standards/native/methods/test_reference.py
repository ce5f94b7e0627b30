"""The reference method does the joint method's job in plain NumPy, so each checks the other."""

from dataclasses import replace

import numpy as np
import pytest

from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.native.methods.reference.equalizer import Reference
from beamlock.standards.standard import Options
from beamlock_tools.bench import workloads
from beamlock_tools.simulator import Simulation, paper_config, senders_for

CLOSE = paper_config(antennas=64)
SCENES = {
    "massive": workloads.massive().scene,
    "bench-top": workloads.bench_top().scene,
    "overlapping": replace(
        workloads.still_scene(CLOSE, 0), senders=senders_for(CLOSE, [60, 66, 120, 150], snr_db=14)
    ),
}


@pytest.mark.parametrize("name", SCENES)
def test_it_agrees_with_the_joint_method(name):
    scene = replace(SCENES[name], frames=3, tail_samples=50)
    samples, truths = Simulation(scene).capture()
    real, twin = FrameDecoder(scene.config), FrameDecoder(scene.config, Reference(scene.config))
    squares = []
    for truth in truths:
        frames = [
            decoder.decode(samples, 0, truth.start, Options(symbols=True, may_retry=lambda: False))
            for decoder in (real, twin)
        ]
        for sent, tuned, heard in zip(truth.users, *(f.users for f in frames), strict=True):
            assert heard.payload == tuned.payload == sent.payload
            assert heard.training_cfo == pytest.approx(tuned.training_cfo, abs=5e-3)
            assert heard.cfo == pytest.approx(tuned.cfo, abs=5e-4)
            errors = np.array([tuned.symbols, heard.symbols]) - sent.symbols.ravel()
            squares.append(np.mean(np.abs([*errors, errors[0] - errors[1]]) ** 2, axis=1))
    tuned_error, plain_error, difference = np.mean(squares, axis=0)
    # Each stops iterating once the interference left is well below the noise.
    assert difference < 0.3 * tuned_error
    assert abs(10 * np.log10(plain_error / tuned_error)) < 1


def test_it_hears_nobody_in_noise():
    scene = replace(workloads.bench_top().scene, senders=(), frames=1)
    waveform, noise = scene.config.waveform, Simulation(scene).capture()[0]
    blocks = noise[: waveform.frame_samples].reshape(-1, waveform.block_samples, noise.shape[1])
    assert Reference(scene.config).equalize(blocks[:, waveform.cyclic_prefix :]) == []
