"""`beamlock calibrate` on other shapes than a line, and on a running daemon."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from beamlock import Receiver
from beamlock.antennas.calibration import AntennaErrors, CalibrationFile
from beamlock_drivers.source import InputError
from beamlock_tools.cli import build_app
from beamlock_tools.local_daemon import to_toml
from beamlock_tools.simulator import (
    Frontend,
    LineOfSight,
    Scene,
    Sender,
    Simulation,
    bench_top_config,
)
from support.recordings import write_recording
from support.service import ANY_PORT, forked_daemon

ERRORS = Frontend(phase_spread_deg=180, gain_spread_db=3, max_delay_samples=2)
CIRCLE = {"geometry": "uca", "radius_wavelengths": 0.6}
PANEL = {"geometry": "ura", "columns": 4}


def set_up(array, **tables):
    return bench_top_config(
        1, 8, waveform={"data_blocks": 4, "sample_rate_hz": 1e6}, array=array, **tables
    )


def capture(config, doa_deg, elevation_deg):
    sender = Sender(0, doa_deg, 20, 0.3, delay_samples=3, elevation_deg=elevation_deg)
    scene = Scene(config, (sender,), LineOfSight(), 4, gap_samples=300, frontend=ERRORS)
    return Simulation(scene).capture()[0]


def calibrate(folder, config, source, angle, *flags):
    (folder / "setup.toml").write_text(to_toml(config))
    (folder / "v").mkdir(exist_ok=True)
    words = [source, "--config", folder / "setup.toml", "--output", folder / "v/cal.json"]
    words += ["--user", 0, "--angle", angle, "--elevation", 20, *flags]
    app = build_app("calibrate")
    return CliRunner().invoke(app, ["calibrate", *map(str, words)], catch_exceptions=False).stdout


def assert_finds_another_place(folder, array):
    config = set_up(array | {"calibration": str(folder / "v/cal.json")})
    for frame in Receiver(config).decode(capture(config, 130, 40)):
        found = (frame.users[0].doa_deg, frame.users[0].elevation_deg)
        assert found == pytest.approx((130, 40), abs=0.7)


@pytest.mark.parametrize(("array", "angle"), [(CIRCLE, 250), (PANEL, 70)])
def test_from_a_recording(tmp_path, array, angle):
    config = set_up(array)
    path = write_recording(tmp_path / "x", capture(config, angle, 20))
    assert 'calibration = "v/cal.json"' in calibrate(tmp_path, config, path, angle)
    stored = tmp_path / "v/cal.json"
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"version": 1.0}))
    assert_finds_another_place(tmp_path, array)
    with pytest.raises(InputError, match="--angle must lie from 0 to"):
        calibrate(tmp_path, config, path, angle + 120)


@pytest.mark.parametrize("channels", [True, False])
def test_from_a_daemon_that_applies_a_stale_file(tmp_path, channels):
    stale = [AntennaErrors(1.0 * m, 40.0 * m**2, m % 2) for m in range(8)]
    CalibrationFile(sample_rate_hz=1e6, antennas=stale).save(tmp_path / "old.json")
    samples = np.tile(capture(set_up(CIRCLE), 250, 20), (2, 1))
    path = write_recording(tmp_path / "x", samples)
    config = set_up(
        CIRCLE | {"calibration": str(tmp_path / "old.json")},
        source={"kind": "sigmf", "path": str(path)},
        publish={"endpoint": ANY_PORT, "wait_for_subscribers": 1, "channels": channels},
    )
    with forked_daemon(config, tmp_path) as daemon:
        if not channels:
            with pytest.raises(InputError, match=r"publish\.channels = true"):
                calibrate(tmp_path, config, daemon.endpoint, 250, "--seconds", 99)
            return
        assert "over 8 frames" in calibrate(tmp_path, config, daemon.endpoint, 250, "--seconds", 99)
    assert_finds_another_place(tmp_path, CIRCLE)
