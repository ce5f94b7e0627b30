"""`beamlock transmit`"""

import itertools
import logging
import sys
from contextlib import ExitStack, closing, suppress
from io import BufferedIOBase
from pathlib import Path
from typing import Annotated, cast

import typer

from beamlock_tools.terminal import progress

_log = logging.getLogger(__name__)

_PATTERN_PACKETS_IN_A_FILE = 100
_RADIO = "Radio"


def command(
    config: Annotated[Path, typer.Argument(help="The receiver's TOML set-up.")],
    user: Annotated[int, typer.Option(help="The id to send as.")],
    device: Annotated[
        str | None, typer.Option(help='The SoapySDR device, such as "driver=uhd,serial=…".')
    ] = None,
    output: Annotated[
        Path | None, typer.Option(help="Write a SigMF recording instead of sending.")
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option("--input", help="A file to send, or - for standard input. Else a pattern."),
    ] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after so many packets.")] = None,
    interval: Annotated[
        float | None,
        typer.Option(help="Seconds from burst to burst. Else two frames, and at least 0.01."),
    ] = None,
    offset: Annotated[float, typer.Option(help="Seconds to send after each slot's start.")] = 0.0,
    level_dbfs: Annotated[
        float, typer.Option(min=-100, max=0, help="The mean power; OFDM peaks lie 12 dB above.")
    ] = -15.0,
    center_frequency_hz: Annotated[
        float | None, typer.Option(help="Else the source's.", rich_help_panel=_RADIO)
    ] = None,
    gain_db: Annotated[float | None, typer.Option(rich_help_panel=_RADIO)] = None,
    channel: Annotated[int, typer.Option(min=0, rich_help_panel=_RADIO)] = 0,
    antenna_port: Annotated[str | None, typer.Option(rich_help_panel=_RADIO)] = None,
    bandwidth_hz: Annotated[float | None, typer.Option(rich_help_panel=_RADIO)] = None,
    clock_source: Annotated[str | None, typer.Option(rich_help_panel=_RADIO)] = None,
    time_source: Annotated[
        str | None,
        typer.Option(help="external or gpsdo, to share the slots.", rich_help_panel=_RADIO),
    ] = None,
    stream_args: Annotated[str, typer.Option(rich_help_panel=_RADIO)] = "",
    lo_offset_hz: Annotated[
        float, typer.Option(help="Moves the carrier leak away.", rich_help_panel=_RADIO)
    ] = 0.0,
    tune_args: Annotated[str, typer.Option(rich_help_panel=_RADIO)] = "",
    device_settings: Annotated[str, typer.Option(rich_help_panel=_RADIO)] = "",
) -> None:
    """Send one user's packets from a radio or into a file. Exits with 1 if any is late."""
    from beamlock import Transmitter, load_config
    from beamlock_drivers.settings import SoapySettings
    from beamlock_drivers.sigmf.writer import SigmfWriter
    from beamlock_drivers.soapy.sending.opening import open_sink
    from beamlock_drivers.source import InputError
    from beamlock_tools.lab import transmit
    from beamlock_tools.lab.signals import terminate_as_interrupt

    if (device is None) == (output is None):
        raise InputError("give either --device, to send from a radio, or --output, to write a file")
    setup = load_config(config)
    rate_hz = setup.waveform.sample_rate_hz
    transmitter = Transmitter(setup, user)
    schedule = transmit.Schedule(setup, interval, offset)
    if center_frequency_hz is None:
        center_frequency_hz = getattr(setup.source, "center_frequency_hz", None)
    if count is None and output and not data:
        count = _PATTERN_PACKETS_IN_A_FILE

    sink = None
    sent = 0
    with suppress(KeyboardInterrupt), terminate_as_interrupt(), ExitStack() as stack:
        payloads = transmit.pattern_payloads(transmitter.payload_bytes)
        if data is not None:
            try:
                stream = (
                    sys.stdin.buffer if str(data) == "-" else stack.enter_context(data.open("rb"))
                )
            except OSError as error:
                raise InputError(f"cannot read {data}: {error.strerror}") from None
            payloads = transmit.stream_payloads(
                cast(BufferedIOBase, stream), transmitter.payload_bytes
            )
        bursts = transmit.frames(transmitter, itertools.islice(payloads, count), level_dbfs)
        if output is not None:
            writer = SigmfWriter(
                output, channels=1, sample_rate_hz=rate_hz, center_frequency_hz=center_frequency_hz
            )
            steps = transmit.send_to_file(bursts, schedule, stack.enter_context(writer))
        elif center_frequency_hz is None:
            raise InputError(f"{config} names no frequency: give --center-frequency-hz")
        else:
            try:
                settings = SoapySettings(
                    devices=(str(device),),
                    center_frequency_hz=center_frequency_hz,
                    gain_db=gain_db,
                    channels=(channel,),
                    antenna_port=antenna_port,
                    bandwidth_hz=bandwidth_hz,
                    clock_source=clock_source,
                    time_source=time_source,
                    stream_args=stream_args,
                    lo_offset_hz=lo_offset_hz,
                    tune_args=tune_args,
                    device_settings=device_settings,
                )
            except ValueError as error:
                raise InputError(str(error)) from None
            sink = stack.enter_context(closing(open_sink(settings, sample_rate_hz=rate_hz)))
            steps = transmit.send_to_radio(bursts, schedule, sink)
        advance = stack.enter_context(progress("sending packets", count))
        for _ in steps:
            sent += 1
            advance(1)
    sent = sink.sent_bursts if sink else sent
    _log.info("sent %d packets of up to %d bytes", sent, transmitter.payload_bytes)
    if sink and sink.late_bursts:
        raise RuntimeError(
            f"{sink.late_bursts} bursts were late or cut short: "
            "give a longer --interval, or free this machine of other work"
        )
