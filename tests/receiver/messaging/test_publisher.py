import time
from contextlib import closing

import pytest

from beamlock import Packet, Subscriber
from beamlock.messaging import publisher as publisher_module
from beamlock.messaging.publisher import Publisher
from beamlock.service.reporter import Reporter
from beamlock_drivers.zeromq.curve import make_keys
from support.service import ANY_PORT, small_config, take_all, take_until, wait_until


def start(**settings):
    config = small_config(publish={"endpoint": ANY_PORT} | settings)
    publisher = Publisher(config)
    return publisher, Reporter(config, [publisher])


def await_subscribers(publisher, reporter, *subscribers):
    """Until each has had a status, and all that it asked for has been noted."""
    while not all(subscriber.status for subscriber in subscribers):
        reporter.send_status("searching")
        for subscriber in subscribers:
            subscriber.receive(0.02)
    time.sleep(0.1)
    return publisher.count_subscribers()


def send_packets(reporter, count, user=1, size=1):
    for _ in range(count):
        reporter.add(Packet(user=user, sample=0, sequence=0, payload=bytes(size)))
    reporter.flush()


def test_subscribers_are_counted_not_their_topics():
    publisher, reporter = start()
    with closing(publisher), Subscriber(publisher.endpoint, ["data/1/", "data/2/"]) as first:
        assert await_subscribers(publisher, reporter, first) == 1
        with Subscriber(publisher.endpoint, ["data/1/"]) as second:
            assert await_subscribers(publisher, reporter, second) == 2
            for user in (11, 1, 2):
                send_packets(reporter, 1, user)
            reporter.send_status("ended")
            assert [packet.user for packet in first] == [1, 2]
            assert [packet.user for packet in second] == [1]
            assert first.missed == second.missed == {}


def test_a_late_subscriber_learns_what_it_missed():
    publisher, reporter = start()
    send_packets(reporter, 5)
    with closing(publisher), Subscriber(publisher.endpoint, "data/") as subscriber:
        await_subscribers(publisher, reporter, subscriber)
        assert subscriber.missed == {"data/1/": 5}


def test_a_stalled_subscriber_costs_only_itself_and_can_tell(monkeypatch):
    monkeypatch.setattr(publisher_module, "_QUEUE_BYTES", 0)
    publisher, reporter = start()
    topics = ["data/", "status/"]
    with (
        closing(publisher),
        Subscriber(publisher.endpoint, topics) as stalled,
        Subscriber(publisher.endpoint, topics) as keen,
    ):
        await_subscribers(publisher, reporter, stalled, keen)
        for _ in range(200):
            send_packets(reporter, 20, size=10_000)
            take_until(keen, lambda got: sum(isinstance(m, Packet) for m in got) == 20)
        arrived = 0
        while not stalled.status.sent.get("data/1/"):
            while (message := stalled.receive(0.05)) is not None:
                arrived += isinstance(message, Packet)
            reporter.send_status("searching")
        assert "data/1/" not in keen.missed
        assert 0 < stalled.missed["data/1/"] == 4000 - arrived
        assert stalled.status.subscriber_overflows > 0


def test_the_scope_is_made_only_while_asked_for():
    publisher, reporter = start()
    with closing(publisher), Subscriber(publisher.endpoint) as everything:
        await_subscribers(publisher, reporter, everything)
        assert not publisher.wants_scope()
        with Subscriber(publisher.endpoint, "scope/"):
            wait_until(publisher.wants_scope)
        wait_until(lambda: not publisher.wants_scope())


def test_only_allowed_clients_get_results(tmp_path):
    server, friend, stranger = (make_keys(tmp_path / name) for name in "abc")
    publisher, reporter = start(secret_key=server[1], allowed_clients=[friend[0]])
    with (
        closing(publisher),
        Subscriber(publisher.endpoint) as keyless,
        Subscriber(publisher.endpoint, server_key=server[0], secret_key=stranger[1]) as unknown,
        Subscriber(publisher.endpoint, server_key=server[0], secret_key=friend[1]) as allowed,
    ):
        assert await_subscribers(publisher, reporter, allowed) == 1
        send_packets(reporter, 1)
        reporter.send_status("ended")
        assert isinstance(take_all(allowed)[-2], Packet)
        assert keyless.receive(0.1) is None
        assert unknown.receive(0.1) is None


def test_a_port_in_use_is_named():
    publisher, _ = start()
    with closing(publisher), pytest.raises(OSError, match=r"publish\.endpoint.*in use"):
        start(endpoint=publisher.endpoint)
