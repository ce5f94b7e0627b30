"""The NumPy twin does the real receiver's job, so each checks the other."""

from dataclasses import replace

import numpy as np
import pytest

from beamlock.coding.convolutional import convolve
from beamlock.coding.viterbi import viterbi
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.standard import Wants
from beamlock_tools.bench import workloads
from beamlock_tools.bench.twin import NumpyReceiver, decoding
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
def test_the_twin_agrees_with_the_receiver(name):
    scene = replace(SCENES[name], frames=3, tail_samples=50)
    samples, truths = Simulation(scene).capture()
    real, twin = FrameDecoder(scene.config), NumpyReceiver(scene.config)
    squares = []
    for truth in truths:
        frame = real.decode(samples, 0, truth.start, Wants(symbols=True, retries=False))
        plain = twin.decode(samples[truth.start :][: scene.config.waveform.frame_samples])
        for sent, tuned in zip(truth.users, frame.users, strict=True):
            heard = plain[sent.user]
            assert heard.payload == tuned.payload == sent.payload
            assert heard.training_cfo == pytest.approx(tuned.training_cfo, abs=5e-3)
            assert heard.cfo == pytest.approx(tuned.cfo, abs=5e-4)
            errors = np.array([tuned.symbols, heard.symbols]) - sent.symbols.ravel()
            squares.append(np.mean(np.abs([*errors, errors[0] - errors[1]]) ** 2, axis=1))
    tuned_error, plain_error, difference = np.mean(squares, axis=0)
    # Each stops iterating once the interference left is well below the noise.
    assert difference < 0.3 * tuned_error
    assert abs(10 * np.log10(plain_error / tuned_error)) < 1


def test_the_twin_hears_nobody_in_noise():
    scene = replace(workloads.bench_top().scene, senders=(), frames=1)
    assert NumpyReceiver(scene.config).decode(Simulation(scene).capture()[0]) == {}


def test_both_viterbi_decoders_pick_the_same_path_even_when_it_is_wrong():
    random = np.random.default_rng(2)
    packets = random.integers(256, size=(3, 100), dtype=np.uint8)
    coded = np.array([convolve(np.unpackbits(packet)) for packet in packets])
    soft = (2.0 * coded - 1 + random.normal(size=coded.shape)).astype(np.float32)
    plain = decoding.viterbi(soft, 100)
    assert 0 < np.mean(plain != packets) < 0.5
    np.testing.assert_array_equal(plain, [viterbi(row, 100) for row in soft])
