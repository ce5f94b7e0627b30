import json

import numpy as np
import pytest
import scipy.io

from beamlock_tools.local_daemon import to_toml
from support.recordings import write_recording
from support.service import decode_here, small_capture, small_config


@pytest.fixture
def packets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def packets(*arguments, **tables):
        (tmp_path / "x.toml").write_text(to_toml(small_config(**tables)))
        lines = decode_here(*arguments, "-c", "x.toml", "--json", "--workers", 1).splitlines()
        return [m["payload"] for m in map(json.loads, lines) if m["type"] == "data"]

    return packets


def test_every_form_gives_the_packets_of_sigmf(packets):
    samples = small_capture(3)[0]
    expected = packets(write_recording("x", samples))
    assert len(expected) >= 3

    scipy.io.savemat("x.mat", {"rx": samples.T, "other": samples[::-1].T}, do_compression=True)
    assert packets("x.mat", "--variable", "rx", "--antenna-axis", 0) == expected
    np.save("x.npy", samples)
    assert packets("x.npy", "--format", "cf32_le") == expected
    samples.T.tofile("planes")
    assert packets("planes", "--format", "fc32", "--planar") == expected
    names = [f"ch{antenna + 7}" for antenna in range(samples.shape[1])]
    for name, channel in zip(names, samples.T, strict=True):
        channel.tofile(name)
    assert packets(*sorted(names), "--format", "fc32") == expected

    swapped = write_recording("swapped", 1j * samples.conj())
    assert packets(swapped) == []
    assert packets(swapped, source={"swap_iq": True}) == expected
