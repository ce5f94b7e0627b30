"""Very large set-ups start, or are refused with their cost."""

import resource
import subprocess
import sys

import numpy as np
import pytest

from beamlock import ConfigError, Receiver
from beamlock.phy.delay_basis import delay_model
from beamlock.standards.native.layout import Layout
from beamlock_tools.local_daemon import to_toml
from beamlock_tools.simulator import OneRing, Scene, Simulation, paper_config, senders_for

LONG = {"fft_size": 4096, "cyclic_prefix": 1024, "data_blocks": 2}


def test_a_prefix_of_1024_samples_works():
    config = paper_config(2, 4, waveform=LONG, user={"modulation": "qpsk", "code": "conv"})
    senders = senders_for(config, [60.0, 120.0], snr_db=20, delay_samples=(0, 900))
    samples, truths = Simulation(Scene(config, senders, OneRing(), frames=1)).capture()
    heard = [user.payload for frame in Receiver(config).decode(samples) for user in frame.users]
    assert sorted(heard) == sorted(user.payload for user in truths[0].users)


@pytest.mark.parametrize(("guards", "dc_null"), [(0, False), (0, True), (1, False), (40, True)])
def test_a_long_windows_basis_holds_any_path_in_it(guards, dc_null):
    keys = {"fft_size": 512, "cyclic_prefix": 128, "guard_carriers": guards, "dc_null": dc_null}
    layout = Layout(paper_config(waveform=keys).waveform)
    basis, powers = delay_model(layout, 129)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(powers.size), atol=1e-4)
    paths = np.exp(-2j * np.pi * np.outer(layout.carriers, np.linspace(0, 128, 301)) / 512)
    assert np.mean(np.abs(paths - basis @ (basis.conj().T @ paths)) ** 2, axis=0).max() < 3e-5
    assert powers.size <= 129 + 8


def test_the_largest_set_up_is_refused_with_its_cost(tmp_path):
    config = paper_config(256, 1024, waveform=LONG | {"cyclic_prefix": 2048, "data_blocks": 20})
    (tmp_path / "a.toml").write_text(to_toml(config))
    script = "from beamlock import *; Receiver(load_config('a.toml'))"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30)),
    )
    assert "GB in each worker, but only 4.3 GB" in done.stderr.splitlines()[-1]


def test_a_window_beyond_half_of_the_largest_block_is_refused():
    with pytest.raises(ConfigError, match=r"sync\.taps.*at most 2049"):
        paper_config(waveform=LONG | {"cyclic_prefix": 4000})
    assert paper_config(waveform=LONG | {"cyclic_prefix": 4000}, sync={"taps": 500}).taps == 500
