"""`method = "reference"`, and methods that a user brings."""

import json

import numpy as np
import pytest
from msgspec.structs import replace

from beamlock import ConfigError, Equalized, Receiver, Transmitter, load_config
from beamlock.standards.native.methods.reference.equalizer import Reference
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_tools.local_daemon import to_toml
from support.service import ANTENNAS, beamlock, sent, small_capture, small_config

OWN = """
from beamlock.standards.native.methods.reference.equalizer import Reference

class OnlyUserOne(Reference):
    def equalize(self, blocks):
        return [each for each in super().equalize(blocks) if each.user == 1]
"""


def packets(frames):
    return [(user.user, user.payload) for frame in frames for user in frame.users]


def with_method(config, name):
    return replace(config, sync=replace(config.sync, method=name))


def test_the_reference_decodes_by_name_and_as_an_object():
    (samples, truths), config = small_capture(), small_config()
    assert packets(Receiver(with_method(config, "reference")).decode(samples)) == sent(truths)
    assert packets(Receiver(config, method=Reference(config)).decode(samples)) == sent(truths)


def test_the_reference_decodes_an_independent_capture(shared):
    stem = shared / "captures/paper-4-users"
    config = with_method(load_config(f"{stem}.toml"), "reference")
    kind = json.loads(stem.with_suffix(".sigmf-meta").read_text())["global"]["core:datatype"]
    values = np.fromfile(
        f"{stem}.sigmf-data", {"cf32_le": "<f4", "ci16_le": "<i2", "ci8": "i1"}[kind]
    )
    samples = values.astype(np.float32).view(np.complex64).reshape(-1, config.array.antennas)
    passed = [payload for _, payload in packets(Receiver(config).decode(samples)) if payload]
    assert len(passed) == len(stem.with_suffix(".sent.jsonl").read_text().splitlines())


def test_a_module_in_the_working_folder_runs_in_the_workers(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "a.toml").write_text(to_toml(with_method(small_config(), "own:OnlyUserOne")))
    with SigmfWriter(tmp_path / "a", channels=ANTENNAS, sample_rate_hz=1e6) as writer:
        writer.write(small_capture()[0])
    done = beamlock("decode", "a.sigmf-meta", "-c", "a.toml", "--workers", 2, cwd=tmp_path)
    assert done.stdout.splitlines()[-2:] == [
        "user 0: heard in 0 frames, 0 packets delivered",
        "user 1: heard in 20 frames, 20 packets delivered",
    ]


def test_a_method_that_is_missing_or_gives_wrong_shapes_is_named():
    with pytest.raises(ConfigError, match="cannot load no_such_module:X"):
        Receiver(with_method(small_config(), "no_such_module:X"))

    class Short:
        def equalize(self, blocks):
            return [Equalized(user=0, symbols=np.ones((2, 3)), noise_variance=np.ones(3), cfo=0)]

    with pytest.raises(ValueError, match=r"symbols of shape \(2, 3\)"):
        Receiver(small_config(), method=Short()).decode(small_capture()[0])


def test_the_training_is_the_first_blocks_spectrum():
    config = small_config()
    sender, waveform = Transmitter(config, 1), config.waveform
    block = sender.frame(b"")[waveform.cyclic_prefix : waveform.block_samples]
    spectrum = np.fft.fft(block, norm="forward")[sender.carriers] * sender.carriers.size**0.5
    assert sender.training() == pytest.approx(spectrum, abs=1e-5)
