"""`beamlock calibrate`"""

import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

_log = logging.getLogger(__name__)

_GOOD_FIT = 0.8
_STRETCH_VALUES = 1 << 20


def command(
    capture: Annotated[Path, typer.Argument(help="A SigMF recording of the one user alone.")],
    config: Annotated[Path, typer.Option(help="The TOML set-up. Its calibration is ignored.")],
    user: Annotated[int, typer.Option(help="The id of the user that was sending.")],
    angle: Annotated[
        float,
        typer.Option(min=0, max=180, help="Its direction in degrees: 90 is broadside."),
    ],
    output: Annotated[Path, typer.Option(help="The file to write, for array.calibration.")],
    sample_format: Annotated[
        str | None,
        typer.Option("--format", help="The datatype of a file without metadata, such as cf32_le."),
    ] = None,
) -> None:
    """Find each antenna's gain, phase and delay from one user in line of sight."""
    import math

    from beamlock import ConfigError, load_config
    from beamlock.antennas.calibration import CalibrationFile
    from beamlock_drivers.settings import SigmfSettings
    from beamlock_drivers.sigmf.source import SigmfSource
    from beamlock_drivers.source import InputError
    from beamlock_tools.lab.calibrate import estimate_calibration
    from beamlock_tools.lab.stretches import read_stretches

    setup = load_config(config)
    if user not in (ids := [entry.id for entry in setup.users]):
        raise ConfigError(f"no entry of users has id {user}; the ids are {ids}")
    if math.isnan(angle):
        raise InputError("--angle must lie from 0 to 180")
    if setup.array.geometry != "ula":
        _log.warning('the phases hold for a line of antennas, but array.geometry is not "ula"')
    antennas, rate_hz = setup.array.antennas, setup.waveform.sample_rate_hz
    settings = SigmfSettings(str(capture), sample_format)
    with closing(SigmfSource(settings, channels=antennas, sample_rate_hz=rate_hz)) as source:
        instants = max(min(_STRETCH_VALUES // antennas, 1 << 16), 16 * setup.waveform.block_samples)
        found = estimate_calibration(read_stretches(source, instants), setup, user, angle)
    try:
        CalibrationFile(
            sample_rate_hz=rate_hz,
            center_frequency_hz=source.center_frequency_hz,
            fit=round(found.fit, 4),
            antennas=found.antennas,
        ).save(output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None

    print("antenna  gain dB  phase °  delay samples")
    for index, errors in enumerate(found.antennas):
        row = f"{errors.gain_db:z7.2f}  {errors.phase_deg:z7.1f}  {errors.delay_samples:z13.2f}"
        print(f"{index:7}  {'   dead' if index in found.dead else row}")
    print(
        f"One path explains {found.fit:.1%} of the user's power, over {found.frames} frames at "
        f"{found.snr_db:.1f} dB. Noise leaves {found.phase_error_deg:.2f}° in each phase.\n"
        f'Wrote {output}: name it under [array], as calibration = "{output.name}".'
    )
    if found.dead:
        _log.warning("antennas %s do not hear the user: check their cables", found.dead)
    if found.fit < _GOOD_FIT:
        _log.warning(
            "one path fits poorly, so angles will be off: clear the line of sight, silence the "
            "other users, and check that all radios share one clock"
        )
