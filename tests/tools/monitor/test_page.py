"""The page in a real browser, fed over a real socket by a stand-in for the daemon."""

import http.client
import itertools
import signal
import socket
import subprocess
import sys
import time
from urllib.parse import urlsplit

import pytest
import zmq
from msgspec.structs import replace

from beamlock import Scope, Status
from beamlock.messaging.messages import to_parts
from beamlock_tools.monitor import monitoring
from support.browser import chromium
from support.monitor_messages import telemetry

MARKUP = "<img src=x onerror=alert(1)>"
SCOPE = Scope(
    levels_dbfs=[-20.0, None, -23.0],
    angles_deg=[0.0, 90.0, 180.0],
    spectrum_db=[-40.0, -20.0, -45.0],
    constellations={7: [1.0, 1.0]},
)
PIXEL_AT_ONE_PLUS_J = (
    "[...document.querySelector('canvas').getContext('2d').getImageData(238, 62, 1, 1).data]"
)


@pytest.fixture
def publisher(tmp_path_factory):
    with zmq.Context() as context, context.socket(zmq.PUB) as pub:
        pub.linger = 0
        pub.bind(f"ipc://{tmp_path_factory.mktemp('m')}/{MARKUP}")
        yield pub


def test_the_page_through_a_daemons_life(publisher):
    seqs = itertools.count()

    def read(expression):
        return browser.execute_script(f"try {{ return {expression} }} catch {{ return null }}")

    def wait_until(expression, state=None, *messages):
        deadline = time.monotonic() + 60
        while not read(expression):
            assert time.monotonic() < deadline, (expression, read("document.body.innerText"))
            if state:
                status = Status(seq=next(seqs), state=state, users=(7, 8), samples_lost=1234)
                for message in (status, *messages):
                    publisher.send_multipart(to_parts(message))
            time.sleep(0.1)

    def banner_says(text):
        return f"document.getElementById('banner').textContent.includes('{text}')"

    endpoint = publisher.last_endpoint.decode()
    with chromium() as browser:
        with monitoring(endpoint) as url:
            browser.get(url)
            wait_until(banner_says("No daemon yet"))
            wait_until(banner_says("has no source"), "disconnected")
            wait_until(banner_says("Nobody is heard"), "searching")

            publisher.send_multipart(to_parts(Status(state=MARKUP)))
            busy = ("receiving", telemetry(), telemetry(crc_ok=False), SCOPE)
            for expression in (
                banner_says("Receiving 1 user."),
                "spectrum.layout.annotations[0].x == 61.5 && spectrum.data[0].y[1] == -20",
                "spectrum.textContent.includes('user 7')",
                "cfo.data[0].y.includes(0.125) && sinr_db.data[0].y.includes(21)",
                "error_rate.data[0].y.includes(0.5)",
                "levels.data[2].x[0] == 1 && levels.data[1].y.includes(-23)",
                "load.data[0].y.length > 0 && counters.textContent.includes('1,234')",
                "document.body.innerText.includes('not heard yet: 8')",
                f"{PIXEL_AT_ONE_PLUS_J}[3] == 255",
            ):
                wait_until(expression, *busy)
            assert read("endpoint.textContent") == endpoint
            assert read("document.querySelectorAll('img').length") == 0
            fetched = read("performance.getEntriesByType('resource').map((entry) => entry.name)")
            assert f"{url}plotly.min.js" in fetched
            assert all(name.startswith(url) for name in fetched)

            located = telemetry(elevation_deg=20, direct_doa_deg=55, side_uncertain=True)
            circle = replace(SCOPE, angles_deg=[0.0, 180.0, 360.0])
            panel = replace(SCOPE, elevations_deg=[-90, 90], spectrum_db=[-9, -8, -7, -6, -5, -4])
            for scope, expression in (
                (SCOPE, "spectrum.data[1].x[0] == 55 && users.textContent.includes('↑20.0 ?55.0')"),
                (circle, "spectrum.data[0].r[1] == -20 && spectrum.data[1].theta[0] == 55"),
                (panel, "spectrum.data[0].z[1][0] == -6 && spectrum.data[2].y[0] == 20"),
                (panel, "spectrum.textContent.includes('user 7, side uncertain')"),
                (replace(SCOPE, spectrum_db=None), "spectrum.textContent.includes('reference')"),
            ):
                wait_until(expression, "receiving", located, scope)
            assert read("calibration.textContent") == "not calibrated"

            blind = Scope(levels_dbfs=[-9.0], angles_deg=None, spectrum_db=None, constellations={})
            no_angles = "spectrum.textContent.includes('geometry is unknown')"
            wait_until(no_angles, "receiving", telemetry(doa_deg=None, spread_deg=None), blind)
            wait_until(banner_says("The daemon is gone"))
            wait_until(banner_says("has ended"), "ended")
            assert [line for line in browser.get_log("browser") if line["level"] == "SEVERE"] == []
        wait_until(banner_says("The monitor is gone"))


def test_only_the_page_is_served_and_only_under_loopback_names(publisher):
    def status_of(path, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=30)
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            connection.close()
            return response.status

    with monitoring(publisher.last_endpoint.decode()) as url:
        assert status_of("/state") == status_of("/", Host="localhost:9") == 200
        assert status_of("/state", Host="example.invalid") == 403
        assert status_of("/server.py") == 404


def test_the_command_names_a_busy_port_and_stops_cleanly(publisher):
    command = [sys.executable, "-m", "beamlock_tools", "monitor", publisher.last_endpoint, "--port"]
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = str(busy.getsockname()[1])
        refused = subprocess.run([*command, port], capture_output=True, text=True)
    assert refused.returncode == 1
    assert f"port {port}: it is in use" in refused.stderr
    with subprocess.Popen([*command, "0"], stdout=subprocess.PIPE, text=True) as monitor:
        url = monitor.stdout.readline()
        monitor.send_signal(signal.SIGTERM)
    assert url.startswith("http://127.0.0.1:")
    assert monitor.returncode == 0
