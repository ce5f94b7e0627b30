"""`beamlock calibrate`"""

import logging
import math
import os
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from beamlock.standards import describe
from beamlock_drivers.settings import SigmfSettings
from beamlock_tools.cli.recording_flags import as_source, open_capture, reads_recording

if TYPE_CHECKING:
    from beamlock import Config
    from beamlock_tools.lab.calibrate import ArrayEstimate

_log = logging.getLogger(__name__)

_SEGMENT_VALUES = 1 << 20


@reads_recording
def command(
    capture: SigmfSettings,
    config: Annotated[Path, typer.Option(help="The TOML set-up; for a daemon, its own.")],
    user: Annotated[int, typer.Option(help="The id of the user in line of sight.")],
    angle: Annotated[
        float, typer.Option(help="Its doa_deg. For a line or a panel, 90 is broadside.")
    ],
    output: Annotated[Path, typer.Option(help="The file to write, for array.calibration.")],
    elevation: Annotated[float, typer.Option(help="Its elevation_deg; not for a line.")] = 0.0,
    seconds: Annotated[
        float, typer.Option(min=0, max=3600, help="The longest to listen to a daemon.")
    ] = 10.0,
    server_key: Annotated[Path | None, typer.Option(help="The daemon's public key file.")] = None,
    secret_key: Annotated[Path | None, typer.Option(help="This client's secret key file.")] = None,
) -> None:
    """Find each antenna's gain, phase and delay from one user in line of sight.

    CAPTURE is a recording of that user alone, or a running daemon's endpoint.
    """
    from beamlock import ConfigError, Subscriber, load_config
    from beamlock.antennas.calibration import CalibrationFile
    from beamlock.antennas.shapes import positions_wavelengths, stated_shape
    from beamlock_drivers.source import InputError
    from beamlock_tools.lab.live_calibration import calibrate_from_daemon

    setup = load_config(config)
    if user not in (ids := [entry.id for entry in setup.users]):
        raise ConfigError(f"no entry of users has id {user}; the ids are {ids}")
    if not 0 <= angle <= (widest := stated_shape(setup.array).widest_doa_deg):
        raise InputError(f"--angle must lie from 0 to {widest:g} for this array.geometry")
    if not math.fabs(elevation) <= 90:
        raise InputError("--elevation must lie from -90 to 90")
    if positions_wavelengths(setup.array) is None:
        _log.warning('array.geometry is "unknown", so the phases are those of a line of antennas')
    if "://" in (endpoint := capture.paths[0]):
        topics = (f"telemetry/{user}/", f"channel/{user}/")
        with Subscriber(endpoint, topics, server_key=server_key, secret_key=secret_key) as daemon:
            found = calibrate_from_daemon(daemon, setup, user, (angle, elevation), seconds)
        frequency_hz = getattr(setup.source, "center_frequency_hz", None)
    else:
        found, frequency_hz = _from_recording(capture, setup, user, (angle, elevation))
    try:
        CalibrationFile(
            sample_rate_hz=setup.waveform.sample_rate_hz,
            center_frequency_hz=frequency_hz,
            fit=round(found.fit, 4),
            antennas=found.antennas,
        ).save(output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None
    _print_estimate(found)
    # The set-up's paths start from its own folder.
    name = os.path.relpath(output.resolve(), config.absolute().parent.resolve())
    print(f'Wrote {output}: name it under [array], as calibration = "{name}".')


def _from_recording(
    capture: SigmfSettings, setup: "Config", user: int, bearing_deg: tuple[float, float]
) -> tuple["ArrayEstimate", float | None]:
    """The estimate, and the recording's centre frequency."""
    from beamlock_drivers.source import InputError
    from beamlock_tools.lab.calibrate import estimate_calibration
    from beamlock_tools.lab.segments import read_segments

    if not describe(setup).has_configured_frame:
        raise InputError(
            f"{setup.waveform.standard} is calibrated through a daemon: run one with "
            "publish.channels = true, and give its endpoint in place of the recording"
        )
    instants = min(_SEGMENT_VALUES // setup.array.antennas, 1 << 16)
    with closing(open_capture(as_source(capture, setup), setup)) as source:
        segments = read_segments(source, max(instants, 16 * setup.waveform.block_samples))
        found = estimate_calibration(segments, setup, user, *bearing_deg)
        return found, source.center_frequency_hz


def _print_estimate(found: "ArrayEstimate") -> None:
    from beamlock.antennas.locator import GOOD_FIT

    print("antenna  gain dB  phase °  delay samples")
    for index, errors in enumerate(found.antennas):
        row = f"{errors.gain_db:z7.2f}  {errors.phase_deg:z7.1f}  {errors.delay_samples:z13.2f}"
        print(f"{index:7}  {'   dead' if index in found.dead else row}")
    print(
        f"One path explains {found.fit:.1%} of the user's power, over {found.frames} frames at "
        f"{found.snr_db:.1f} dB. Noise leaves {found.phase_error_deg:.2f}° in each phase."
    )
    if found.dead:
        _log.warning("antennas %s do not hear the user: check their cables", found.dead)
    if found.fit < GOOD_FIT:
        _log.warning(
            "one path fits poorly, so angles will be off: clear the line of sight, silence the "
            "other users, and check that all radios share one clock"
        )
