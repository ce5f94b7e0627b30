"""`beamlock record`"""

import logging
import math
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from beamlock_tools.terminal import progress

_log = logging.getLogger(__name__)


def command(
    config: Annotated[Path, typer.Argument(help="The TOML set-up, with its source.")],
    output: Annotated[Path, typer.Argument(help="The SigMF recording to write.")],
    seconds: Annotated[
        float | None,
        typer.Option(min=0, help="How much to record. Otherwise: until the end, or Ctrl-C."),
    ] = None,
    datatype: Annotated[
        str, typer.Option(help="ci16_le takes half the room, and clips at full scale.")
    ] = "cf32_le",
    force: Annotated[bool, typer.Option("--force", help="Replace an existing recording.")] = False,
) -> None:
    """Write the configured source to SigMF, with its gaps marked."""
    from beamlock import ConfigError, load_config
    from beamlock.antennas.shapes import positions_wavelengths
    from beamlock_drivers.opening import open_source
    from beamlock_drivers.settings import SigmfSettings
    from beamlock_drivers.sigmf.writer import SigmfWriter, recording_paths
    from beamlock_drivers.source import InputError
    from beamlock_tools.lab.record import Recorder
    from beamlock_tools.lab.signals import terminate_as_interrupt

    setup = load_config(config)
    if setup.source is None:
        raise ConfigError(f"{config} has no [source] table: add one to say what to record")
    paths = recording_paths(output.resolve())
    if isinstance(setup.source, SigmfSettings) and any(
        paths == recording_paths(Path(path).resolve()) for path in setup.source.paths
    ):
        raise InputError(f"{output} is the source itself: choose another name")
    if not force and any(path.exists() for path in paths):
        raise InputError(f"the recording {output} exists: choose another name, or give --force")
    antennas, rate_hz = setup.array.antennas, setup.waveform.sample_rate_hz
    limit = round(seconds * rate_hz) if seconds is not None and math.isfinite(seconds) else None

    source = open_source(setup.source, channels=antennas, sample_rate_hz=rate_hz)
    frequencies_hz = (getattr(one, "center_frequency_hz", None) for one in (setup.source, source))
    with (
        closing(source),
        SigmfWriter(
            output,
            channels=antennas,
            sample_rate_hz=rate_hz,
            datatype=datatype,
            center_frequency_hz=next(filter(None, frequencies_hz), None),
            positions_wavelengths=positions_wavelengths(setup.array),
            iq_corrected=bool(setup.source.swap_iq),
        ) as writer,
    ):
        recorder = Recorder(source, writer)
        keep_running = getattr(setup.source, "keep_running", False)
        try:
            with (
                suppress(KeyboardInterrupt),
                terminate_as_interrupt(),
                progress("recording", limit or source.total_samples) as advance,
            ):
                for count in recorder.run(limit, keep_running=keep_running):
                    advance(count)
        except OSError as error:
            raise OSError(
                f"cannot write {writer.data_path}: {error.strerror}. Its first "
                f"{writer.samples_written:,} instants are readable; make room, or record less"
            ) from None
    _log.info(
        "wrote %s: %s instants (%.6g s), %d gaps, %s instants lost, %d bad messages",
        *(writer.meta_path, f"{writer.samples_written:,}", writer.samples_written / rate_hz),
        *(recorder.gaps, f"{recorder.samples_lost:,}", source.bad_messages),
    )
