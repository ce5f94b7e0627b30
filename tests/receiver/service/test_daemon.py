"""The real daemon, over sockets on loopback, through faults."""

import base64
import json
import os
import signal
import socket
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from beamlock import Status, Subscriber
from beamlock.messaging.metrics import COUNTERS, MetricsServer
from beamlock.service.engine import Engine
from beamlock.standards.standard import Options
from support.service import (
    ANY_PORT,
    PlainSender,
    delivered,
    forked_daemon,
    free_port,
    sent,
    small_capture,
    take_all,
    take_until,
    wait_until,
)
from support.setups import SETUPS, after_each_stretch, every_setup

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture(scope="module", autouse=True)
def kernels_loaded():
    for setup in SETUPS.values():
        Engine(setup.config())


@pytest.fixture
def start(tmp_path):
    """Gives a sender, the daemon that reads it, and a subscriber."""
    with ExitStack() as stack:

        def start(source={}, publish={}, setup=SETUPS["aligned"], **tables):  # noqa: B006
            endpoint = f"tcp://127.0.0.1:{free_port()}"
            config = setup.config(
                source={"endpoint": endpoint} | source,
                publish={"endpoint": ANY_PORT, "wait_for_subscribers": 1} | publish,
                **tables,
            )
            daemon = stack.enter_context(forked_daemon(config, tmp_path))
            kind = zmq.XPUB if source.get("socket") == "sub" else zmq.PUSH
            sender = stack.enter_context(closing(PlainSender(endpoint, kind)))
            return sender, daemon, stack.enter_context(Subscriber(daemon.endpoint))

        yield start


def workers_of(daemon, count=2):
    children = psutil.Process(daemon.pid).children
    return wait_until(lambda: len(found := children()) == count and found)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@every_setup
def test_a_replay_arrives_whole_and_the_log_keeps_it(start, setup, tmp_path):
    samples = setup.samples
    path = tmp_path / "results.jsonl"
    sender, daemon, subscriber = start(publish={"log": path}, setup=setup)
    sender.send(samples, 10**12)
    sender.end()
    messages = take_all(subscriber)
    daemon.join()
    assert sorted(delivered(messages)) == sorted(setup.packets)
    assert (daemon.exitcode, subscriber.missed, messages[-1].samples_lost) == (0, {}, 0)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [(line["v"], line["seq"]) for line in lines] == [(1, m.seq) for m in messages]
    packets = [line for line in lines if line["type"] == "data"]
    assert [(line["user"], base64.b64decode(line["payload"])) for line in packets] == delivered(
        messages
    )


@pytest.mark.parametrize(
    ("name", "blow"), [*((name, signal.SIGKILL) for name in SETUPS), ("aligned", signal.SIGSTOP)]
)
def test_killed_and_hung_workers_cost_no_frame(start, name, blow):
    setup = SETUPS[name]
    samples = setup.samples
    sender, daemon, subscriber = start(setup=setup, workers={"count": 2, "timeout_s": 1})
    workers = workers_of(daemon)
    for worker in workers:
        worker.suspend()
    sender.send(samples, 0)
    sender.end()
    time.sleep(0.3)
    for worker in workers:
        worker.send_signal(blow)
    messages = take_all(subscriber)
    assert delivered(messages) == setup.packets
    assert messages[-1].workers_replaced >= 2
    assert messages[-1].frames_dropped == 0


@every_setup
def test_a_sender_that_pauses_ends_leaves_and_comes_back(start, setup):
    samples, packets = setup.samples, setup.packets
    sender, daemon, subscriber = start(source={"keep_running": True}, setup=setup)
    sender.send(
        samples[: setup.frames[-1].sample + setup.config().waveform.frame_samples + 9], 5000
    )
    take_until(subscriber, lambda messages: delivered(messages) == packets)
    sender.send(samples, 0)
    sender.end()
    take_until(subscriber, lambda messages: delivered(messages) == packets)
    sender.close(linger=-1)
    take_until(subscriber, lambda _: subscriber.status.state == "disconnected")
    with closing(PlainSender(sender.endpoint)) as sender:
        sender.send(samples, 10**9)
        take_until(subscriber, lambda messages: delivered(messages) == packets)
    daemon.terminate()
    status = take_all(subscriber)[-1]
    assert (status.frames, status.samples_lost, status.restarts) == (3 * len(setup.frames), 0, 1)


def test_bad_messages_are_counted_and_skipped_with_a_short_log(start):
    samples, truths = small_capture()
    sender, daemon, subscriber = start()
    sender.send(samples[:3000], 0)
    for _ in range(30):
        sender.socket.send(b"")
        sender.socket.send_multipart([b"{", b""])
        for change in ({"v": 2}, {"channels": 3}, {"format": "x"}, {"first_sample": "1"}):
            sender.send(samples[:1], **{"first_sample": 3000} | change)
        sender.send(samples[0, :3], 3000)
    sender.send(samples[3000:], 3000)
    sender.end()
    messages = take_all(subscriber)
    assert delivered(messages) == sent(truths)
    assert (messages[-1].bad_messages, messages[-1].samples_lost) == (210, 0)
    assert 1 <= daemon.log().count("bad message") <= 3


@every_setup
def test_overload_skips_retries_then_samples_then_recovers(start, setup, monkeypatch, tmp_path):
    samples, packets = setup.samples, setup.packets
    hurried, relieved = tmp_path / "hurried", tmp_path / "relieved"

    def labour(_, options):
        while not (relieved.exists() or options.may_retry is Options().may_retry):
            time.sleep(0.01)
            if not options.may_retry():
                hurried.touch()

    after_each_stretch(monkeypatch, labour)
    workers = {"count": 1, "buffer_mb": 4e-6 * samples.nbytes, "deadline_ms": 1e6}
    sender, daemon, subscriber = start({"socket": "sub"}, setup=setup, workers=workers)
    sender.socket.recv()
    workers_of(daemon, 1)
    for count in range(6):
        sender.send(samples, count * len(samples))
    take_until(subscriber, lambda _: subscriber.status.samples == 6 * len(samples))
    wait_until(hurried.exists)
    stuck = take_until(subscriber, lambda got: isinstance(got[-1], Status))[-1]
    assert stuck.load > 0.9
    assert stuck.lag_s == pytest.approx(stuck.samples / stuck.sample_rate_hz, abs=1e-6)
    assert 2 * len(samples) < stuck.samples_skipped < 4 * len(samples)
    assert "raise workers.count" in daemon.log()
    relieved.touch()
    early = take_until(subscriber, lambda _: subscriber.status.lag_s == 0)
    assert len(delivered(early)) == subscriber.status.packets > len(packets)
    sender.send(samples, 6 * len(samples))
    sender.end()
    *messages, status = take_all(subscriber)
    assert delivered(messages) == packets
    assert (status.samples_skipped, status.samples_lost) == (stuck.samples_skipped, 0)
    assert (status.gaps, status.restarts, status.frames_cut) == (0, 0, 0)


def test_a_live_daemon_replaces_a_hung_worker_before_its_ring_fills(start):
    samples, truths = small_capture()
    workers = {"count": 2, "timeout_s": 600, "buffer_mb": 12}
    sender, daemon, subscriber = start({"socket": "sub"}, workers=workers)
    sender.socket.recv()
    sender.send(samples, 0)
    messages = take_until(subscriber, lambda got: delivered(got) == sent(truths))
    workers_of(daemon)[0].suspend()
    for count in range(1, 11):  # half of the ring
        sender.send(samples, count * len(samples))
    messages += take_until(subscriber, lambda got: len(delivered(got)) == 10 * 40)
    sender.end()
    status = take_all(subscriber)[-1]
    assert delivered(messages) == 11 * sent(truths)
    assert (status.frames_dropped, status.samples_skipped) == (0, 0)
    assert status.workers_replaced >= 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_lets_it_finish_the_frames_that_it_holds(start, number):
    samples, truths = small_capture()
    sender, daemon, subscriber = start()
    workers = workers_of(daemon)
    for worker in workers:
        worker.suspend()
    sender.send(samples, 0)
    held = take_until(subscriber, lambda got: getattr(got[-1], "samples", 0) == len(samples))
    os.kill(daemon.pid, number)
    for worker in workers:
        worker.resume()
    assert delivered(held + take_all(subscriber)) == sent(truths)
    daemon.join()
    assert daemon.exitcode == 0
    assert all(map(is_gone, workers))


def test_a_signal_ends_the_wait_for_subscribers(start):
    sender, daemon, subscriber = start(publish={"wait_for_subscribers": 2})
    sender.send(small_capture()[0], 0)
    take_until(subscriber, lambda got: len(got) == 2)
    daemon.terminate()
    assert take_all(subscriber)[-1].samples == 0
    daemon.join()
    assert daemon.exitcode == 0


@pytest.mark.parametrize("frames", [0, 20])
def test_a_stream_sent_before_the_last_subscriber_waits_for_it(start, frames):
    samples, truths = small_capture()
    sender, daemon, _ = start(publish={"wait_for_subscribers": 2})
    if frames:
        sender.send(samples, 77)
    sender.end()
    time.sleep(0.3)
    with Subscriber(daemon.endpoint) as late:
        messages = take_all(late)
    assert delivered(messages) == sent(truths[:frames])
    assert (messages[-1].samples_lost, messages[-1].restarts) == (0, 0)


def test_sigkill_leaves_nothing_and_it_can_start_again(start):
    _, daemon, subscriber = start()
    workers = workers_of(daemon)
    maps = Path(f"/proc/{daemon.pid}/maps").read_text().splitlines()
    ring_maps = [line for line in maps if "beamlock-ring" in line]
    assert ring_maps
    assert all(line.endswith("(deleted)") for line in ring_maps)
    wait_until(lambda: workers[0].num_fds() == 4)
    workers[0].suspend()
    daemon.kill()
    wait_until(lambda: all(map(is_gone, workers)))
    subscriber.close()
    samples, truths = small_capture()
    sender, _, subscriber = start(publish={"endpoint": daemon.endpoint})
    sender.send(samples, 0)
    sender.end()
    assert delivered(take_all(subscriber)) == sent(truths)


def fetch(port, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}") as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_metrics_and_health(start):
    samples, _ = small_capture()
    sender, _, _ = start(metrics={"port": (port := free_port())})
    sender.send(samples, 0)
    wait_until(lambda: "beamlock_frames_total 20.0" in fetch(port, "/metrics")[1])
    assert fetch(port, "/health")[0] == 200
    families = text_string_to_metric_families(fetch(port, "/metrics")[1])
    values = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert values["beamlock_samples_total",] == len(samples)
    assert 0 <= values["beamlock_lag_seconds",] <= len(samples) / 1e6
    assert values["beamlock_user_frames_total", "ok", "1"] == 20
    assert values["beamlock_user_doa_deg", "1"] == pytest.approx(120, abs=8)
    sender.close()
    wait_until(lambda: fetch(port, "/health") == (503, "disconnected\n"))
    assert fetch(port, "/other")[0] == 404


def test_a_metrics_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as holder, pytest.raises(OSError, match="in use"):
        MetricsServer(*holder.getsockname())


def test_every_counter_is_exported_and_explained():
    page = (Path(__file__).parents[3] / "docs/operation.md").read_text()
    blank = Status(state="ended")
    whole_numbers = {name for name in blank.__struct_fields__ if type(getattr(blank, name)) is int}
    assert whole_numbers - {"v", "seq", "workers"} == COUNTERS.keys()
    assert not [name for name in COUNTERS if f"| `{name}` |" not in page]


def test_sigterm_to_the_whole_group_blames_no_worker(start):
    sender, daemon, subscriber = start()
    sender.send(small_capture()[0], 0)
    take_until(subscriber, delivered)
    for process in (*workers_of(daemon), daemon):
        os.kill(process.pid, signal.SIGTERM)
    assert take_all(subscriber)[-1].workers_replaced == 0
    daemon.join()
    assert (daemon.exitcode, "worker" in daemon.log()) == (0, False)


def test_while_it_waits_for_subscribers_the_state_is_the_sources(start):
    _, _, subscriber = start(publish={"wait_for_subscribers": 2})
    assert take_until(subscriber, lambda so_far: so_far[-1].state == "searching")[-1].samples == 0
