import logging
import signal
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from beamlock import Subscriber
    from beamlock.messaging.messages import Message

log = logging.getLogger(__name__)

_PATIENCE_S = 5.0


def command(
    endpoint: Annotated[
        str, typer.Argument(help="The daemon's publish.endpoint.")
    ] = "tcp://127.0.0.1:5556",
    user: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="Only this user. Without --json or --csv, its bare payloads."
        ),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print each message as a line.")] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print the telemetry as CSV.")] = False,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after so many packets.")] = None,
    timeout: Annotated[
        float | None, typer.Option(min=0, help="Fail if the daemon is silent for so many seconds.")
    ] = None,
    server_key: Annotated[
        Path | None, typer.Option(help="For CurveZMQ: the daemon's public key file.")
    ] = None,
    secret_key: Annotated[
        Path | None, typer.Option(help="For CurveZMQ: this client's secret key file.")
    ] = None,
    pcap: Annotated[
        Path | None, typer.Option(help="Also write 802.11 packets to this radiotap capture.")
    ] = None,
) -> None:
    """Print a daemon's results, until it ends."""
    from beamlock import Packet, Subscriber
    from beamlock_tools.output.pcap import pcap_files
    from beamlock_tools.output.views import PayloadView, choose_view

    view = choose_view(json=json, csv=csv, user=user)
    whose = "" if user is None else f"{user}/"
    topics = ["status/", f"data/{whose}", f"telemetry/{whose}"]
    topics += [f"symbols/{whose}", f"channel/{whose}"] * json
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    packets = 0
    subscriber = Subscriber(endpoint, topics, server_key=server_key, secret_key=secret_key)
    with subscriber, pcap_files(pcap) as files, suppress(KeyboardInterrupt):
        for message in _messages(subscriber, endpoint, timeout):
            for sink in (*files, view):
                sink.send([message])
            packets += isinstance(message, Packet)
            if packets == count:
                break
    if missed := [
        f"{n:,} on {topic}" for topic, n in subscriber.missed.items() if topic != topics[0]
    ]:
        log.warning("messages missed, those before we joined included: %s", ", ".join(missed))
    if isinstance(view, PayloadView):
        view.check_whole()


def _messages(
    subscriber: "Subscriber", endpoint: str, timeout_s: float | None
) -> Iterator["Message"]:
    heard_at, warned = time.monotonic(), False
    while not subscriber.ended:
        if (message := subscriber.receive(0.1)) is not None:
            yield message
            heard_at, warned = time.monotonic(), False
            continue
        silent_s = time.monotonic() - heard_at
        complaint = f"no word from {endpoint}; is `beamlock run` up, and do its keys match?"
        if timeout_s is not None and silent_s > timeout_s:
            raise RuntimeError(complaint)
        if silent_s > _PATIENCE_S and not warned:
            log.warning("%s", complaint)
            warned = True
