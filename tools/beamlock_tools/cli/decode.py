from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from beamlock.config.limits import MAX_WORKERS
from beamlock.standards import describe
from beamlock_drivers.settings import SigmfSettings
from beamlock_tools.cli.recording_flags import as_source, open_capture, reads_recording

if TYPE_CHECKING:
    from beamlock import Config
    from beamlock.messaging.sink import Sink
    from beamlock_drivers.sigmf.source import SigmfSource


@reads_recording
def command(
    capture: SigmfSettings,
    config: Annotated[Path, typer.Option("--config", "-c", help="The TOML configuration.")],
    json: Annotated[bool, typer.Option("--json", help="Print each message as a line.")] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print the telemetry as CSV.")] = False,
    symbols: Annotated[
        bool, typer.Option("--symbols", help="With --json, add the equalized symbols.")
    ] = False,
    channels: Annotated[
        bool, typer.Option("--channels", help="With --json, add each user's channel.")
    ] = False,
    paths: Annotated[
        bool, typer.Option("--paths", help="Add each user's first path to its telemetry.")
    ] = False,
    user: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="Only this user. Without --json or --csv, its bare payloads."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Save telemetry, packets, symbols and channels as .npz."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw CFOs, angles, SINRs and constellations in this file.")
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_WORKERS, help="Worker processes; by default, about one a core."
        ),
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers can read CAPTURE."),
    ] = None,
    pcap: Annotated[
        Path | None, typer.Option(help="Also write 802.11 packets to this radiotap capture.")
    ] = None,
) -> None:
    """Decode a recording, and print what each user sent."""
    from contextlib import ExitStack, closing

    from msgspec.structs import replace

    from beamlock import load_config
    from beamlock.messaging.messages import Channel, Symbols
    from beamlock_drivers.source import InputError
    from beamlock_tools.output.files import result_files
    from beamlock_tools.output.pcap import pcap_files, pcap_standards
    from beamlock_tools.output.selection import Selection
    from beamlock_tools.output.views import PayloadView, ProgressView, choose_view
    from beamlock_tools.terminal import progress

    view = choose_view(json=json, csv=csv, user=user)
    setup = load_config(config)
    ids = sorted(entry.id for entry in setup.users)
    if user is not None and user not in ids:
        raise InputError(f"--user: no entry of users has id {user}; the ids are {ids}")
    if pcap and not describe(setup).has_pcap_form:
        raise InputError(f"--pcap needs {pcap_standards()}, which {config} lacks")
    shown = {Symbols: symbols or setup.publish.symbols, Channel: channels or setup.publish.channels}
    publish = replace(
        setup.publish,
        symbols=shown[Symbols] or bool(output or plot),
        channels=shown[Channel] or bool(output),
        paths=paths or setup.publish.paths,
    )
    settings = as_source(capture, setup)
    setup = replace(
        setup,
        source=settings,
        publish=publish,
        workers=replace(setup.workers, count=workers or setup.workers.count),
    )
    source = open_capture(settings, setup)
    with ExitStack() as stack:
        stack.enter_context(closing(source))
        files = stack.enter_context(result_files(setup, arrays=output, plot=plot))
        rate_hz = setup.waveform.sample_rate_hz
        files = [*files, *stack.enter_context(pcap_files(pcap, rate_hz))]
        advance = stack.enter_context(progress("decoding", source.total_samples))
        hidden = tuple(kind for kind, is_shown in shown.items() if not is_shown)
        sinks = [Selection(view, user, hidden), *(Selection(file, user) for file in files)]
        was_interrupted = _decode(setup, source, [*sinks, ProgressView(advance)], cluster)
    if was_interrupted:
        raise RuntimeError("interrupted before the end of the recording")
    if isinstance(view, PayloadView):
        view.check_whole()


def _decode(
    setup: "Config", source: "SigmfSource", sinks: Sequence["Sink"], cluster: str | None
) -> bool:
    """Returns whether a signal cut it short."""
    from beamlock.service.reporter import Reporter

    if cluster:
        from beamlock_tools.cluster.decode import decode_on_cluster

        decode_on_cluster(cluster, setup, source, Reporter(setup, sinks))
        return False
    from beamlock.service.engine import Engine
    from beamlock.service.pipeline import Pipeline
    from beamlock.service.signals import StopRequest

    engine = Engine(setup)
    # Made last, so that `uptime_s` is the time that decoding took.
    reporter = Reporter(setup, sinks)
    with StopRequest() as stop:
        Pipeline(engine, source, reporter, threaded=False).run(stop)
    return stop()
