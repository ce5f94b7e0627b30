import json

import numpy as np
import pytest

from beamlock import ConfigError, Transmitter, parse_config
from beamlock.phy.constellation import modulate, nearest_points


def one_user(waveform, user):
    return parse_config({"waveform": waveform, "array": {"antennas": 1}, "users": [user]})


def test_frames_match_the_shared_vectors(shared):
    vectors = json.loads((shared / "vectors.json").read_text())
    assert vectors
    for vector in vectors:
        config = one_user(vector["waveform"], vector["user"])
        transmitter = Transmitter(config, vector["user"]["id"])
        frame = transmitter.frame(vector["payload"].encode(), vector["sequence"])
        expected = np.array(vector["real"]) + 1j * np.array(vector["imag"])
        np.testing.assert_allclose(frame, expected, atol=1e-5)


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_constellations_have_unit_power_and_neighbours_differ_in_one_bit(bits):
    labels = np.unpackbits(np.arange(2**bits, dtype=np.uint8)[:, None], axis=1)[:, -bits:]
    points = modulate(labels.ravel(), bits)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distance = np.abs(points[:, None] - points) + 9 * np.eye(points.size)
    first, second = np.nonzero(distance < 1.01 * distance.min())
    assert ((labels[first] != labels[second]).sum(axis=1) == 1).all()
    nudged = points + 0.45 * distance.min() * (1 - 1j)
    np.testing.assert_allclose(nearest_points(nudged, bits), points, atol=1e-6)


def test_a_long_payload_and_an_unknown_user_are_refused():
    config = one_user({"sample_rate_hz": 1e6}, {"id": 3})
    with pytest.raises(ValueError, match="holds 408"):
        Transmitter(config, 3).frame(bytes(409))
    with pytest.raises(ConfigError, match="id 4"):
        Transmitter(config, 4)
