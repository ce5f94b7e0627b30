from pathlib import Path
from typing import Annotated

import typer

from beamlock.config.limits import MAX_WORKERS


def command(
    capture: Annotated[Path, typer.Argument(help="A SigMF recording, collection or archive.")],
    config: Annotated[Path, typer.Option("--config", "-c", help="The TOML configuration.")],
    json: Annotated[bool, typer.Option("--json", help="Print each message as a line.")] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print the telemetry as CSV.")] = False,
    symbols: Annotated[
        bool, typer.Option("--symbols", help="With --json, add the equalized symbols.")
    ] = False,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_WORKERS, help="Worker processes; by default, about one a core."
        ),
    ] = None,
    format: Annotated[
        str | None, typer.Option(help="The datatype of a file with no metadata, such as ci16_le.")
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers can read CAPTURE."),
    ] = None,
) -> None:
    """Decode a recording, and print what each user sent."""
    from contextlib import closing

    from msgspec.structs import replace

    from beamlock import load_config
    from beamlock.service.reporter import Reporter
    from beamlock.service.signals import StopRequest
    from beamlock_drivers.settings import SigmfSettings
    from beamlock_drivers.sigmf.source import SigmfSource
    from beamlock_tools.cli.views import ProgressView, choose_view
    from beamlock_tools.terminal import progress

    view = choose_view(json=json, csv=csv)
    setup = load_config(config)
    settings = SigmfSettings(str(capture.absolute()), format)
    setup = replace(
        setup,
        source=settings,
        publish=replace(setup.publish, symbols=symbols or setup.publish.symbols),
        workers=replace(setup.workers, count=workers or setup.workers.count),
    )
    source = SigmfSource(
        settings, channels=setup.array.antennas, sample_rate_hz=setup.waveform.sample_rate_hz
    )
    with closing(source), progress("decoding", source.total_samples) as advance:
        sinks = [view, ProgressView(advance)]
        if cluster:
            from beamlock_tools.cluster.decode import decode_on_cluster

            decode_on_cluster(cluster, setup, source, Reporter(setup, sinks))
            return
        from beamlock.service.engine import Engine
        from beamlock.service.pipeline import Pipeline

        engine = Engine(setup)
        with StopRequest() as stop:
            Pipeline(engine, source, Reporter(setup, sinks), threaded=False).run(stop)
    if stop():
        raise RuntimeError("interrupted before the end of the recording")
