"""Follows a daemon as an ordinary subscriber, and serves the page on loopback."""

import asyncio
import errno
import importlib.util
import logging
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Handler

from beamlock import Subscriber
from beamlock.messaging.http_host import refuse_host
from beamlock_tools.monitor.history import History

_TOPICS = ("status/", "telemetry/", "scope/")
_PAGE = Path(__file__).with_name("page")
# Reading in batches wakes this process, which shares its cores with the daemon, less often.
_READ_PERIOD_S = 0.05
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@contextmanager
def monitoring(
    endpoint: str,
    port: int = 0,
    *,
    server_key: Path | None = None,
    secret_key: Path | None = None,
) -> Iterator[str]:
    """Serve the page from a thread while the block runs, and yield its URL. Port 0 picks one."""
    files = _files()
    stop = threading.Event()
    with (
        Subscriber(endpoint, _TOPICS, server_key=server_key, secret_key=secret_key) as subscriber,
        _listen(port) as listener,
        ThreadPoolExecutor(1, "monitor") as thread,
    ):
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        serving = thread.submit(asyncio.run, _serve(listener, files, subscriber, endpoint, stop))
        try:
            yield url
        finally:
            stop.set()
            serving.result()


def _files() -> dict[str, Path]:
    # Only its JavaScript is needed, so the Python package is located but not imported.
    plotly = importlib.util.find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise RuntimeError("the monitor draws with plotly, which is missing: pip install plotly")
    return {
        "/": _PAGE / "index.html",
        "/plotly.min.js": Path(plotly.origin).parent / "package_data" / "plotly.min.js",
        **{f"/{path.name}": path for path in _PAGE.iterdir()},
    }


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise OSError(f"cannot serve on port {port}: {cause}; choose another --port") from None


@web.middleware
async def _only_loopback_names(request: web.Request, handler: Handler) -> web.StreamResponse:
    if refusal := refuse_host(request.headers.getall("Host", [])):
        return web.Response(status=refusal.status, text=refusal.text)
    response = await handler(request)
    response.headers.update(_HEADERS)
    return response


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request gets its 400, and is worth no traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


async def _serve(
    listener: socket.socket,
    files: dict[str, Path],
    subscriber: Subscriber,
    endpoint: str,
    stop: threading.Event,
) -> None:
    history = History()

    async def state(_: web.Request) -> web.StreamResponse:
        view = history.view(time.monotonic()) | {"endpoint": endpoint}
        return web.Response(body=msgspec.json.encode(view), content_type="application/json")

    async def file(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(files[request.path])

    app = web.Application(middlewares=[_only_loopback_names])
    app.add_routes([web.get("/state", state), *(web.get(path, file) for path in files)])
    log = logging.getLogger(__name__)
    log.addFilter(_is_our_fault)
    runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        while not stop.is_set():
            await asyncio.sleep(_READ_PERIOD_S if _catch_up(subscriber, history) else 0)
    finally:
        await runner.cleanup()


def _catch_up(subscriber: Subscriber, history: History) -> bool:
    """Take what has come, but not for so long that the page stalls. True if that was all."""
    deadline = time.monotonic() + _READ_PERIOD_S
    while (now := time.monotonic()) < deadline:
        if (message := subscriber.receive(0)) is None:
            return True
        history.add(message, now)
    return False
