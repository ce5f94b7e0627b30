import errno
import json
import struct
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq
import zmq.auth

from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.source import InputError
from beamlock_drivers.zeromq import library_link, zmtp
from beamlock_drivers.zeromq import source as zmq_source
from beamlock_drivers.zeromq.curve import is_local, make_keys
from beamlock_drivers.zeromq.sender import ZmqSender
from beamlock_drivers.zeromq.source import ZmqSource
from support.recordings import noise, outline, read_runs, read_until, to_bytes

SAMPLES = noise(400, 4)
PAYLOAD = to_bytes(SAMPLES[:10])
END = [b'{"v": 1, "end": true}']
ANY_PORT = "tcp://127.0.0.1:*"


def header(**changes):
    fields = {"v": 1, "first_sample": 0, "channels": 4, "format": "cf32_le"}
    return json.dumps(fields | changes).encode()


class Peer:
    """A sender in plain pyzmq, and a source connected to it."""

    def __init__(self, stack, endpoint=ANY_PORT, **settings):
        self.stack = stack
        self.kind = zmq.XPUB if settings.get("socket") == "sub" else zmq.PUSH
        self.bind(endpoint)
        self.endpoint = self.socket.last_endpoint.decode()
        self.source = ZmqSource(ZmqSettings(self.endpoint, **settings), channels=4)
        stack.callback(self.source.close)
        if self.kind == zmq.XPUB:
            self.socket.recv()

    def bind(self, endpoint):
        self.context = zmq.Context()
        self.stack.callback(self.context.destroy, linger=0)
        self.socket = self.context.socket(self.kind)
        self.socket.sndtimeo = self.socket.rcvtimeo = 30_000
        self.socket.bind(endpoint)

    def send(self, *messages):
        for message in messages:
            self.socket.send_multipart(message)

    def restart(self):
        self.context.destroy(linger=30_000)
        self.bind(self.endpoint)


@pytest.fixture(params=["direct", "libzmq"])
def stack(request, monkeypatch):
    if request.param == "libzmq":
        monkeypatch.setattr(zmq_source, "plain_address", lambda _: None)
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def private_endpoint(tmp_path_factory):
    """Unlike a TCP port, nobody else can take it while it is unbound."""
    return f"ipc://{tmp_path_factory.mktemp('zmq')}/s"


def test_skipped_samples_are_counted_and_leave_the_rest_whole(stack):
    peer, long = Peer(stack, socket="sub"), np.tile(SAMPLES, (150, 1))
    peer.send([header(), to_bytes(long)], [header(first_sample=len(long)), PAYLOAD])
    out, skipped = np.zeros((400, 4), np.complex64), 0
    while skipped < len(long) + 10:
        if chunk := peer.source.skip(out, 1):
            assert chunk.first_sample == skipped
            skipped += chunk.count
    assert (skipped, out.any()) == (len(long) + 10, False)
    peer.send([header(first_sample=skipped), to_bytes(SAMPLES)])
    while not (chunk := peer.source.read(out, 1)):
        pass
    assert (chunk.first_sample, chunk.fresh) == (skipped, False)
    assert np.array_equal(out[: chunk.count], SAMPLES[: chunk.count])


BAD_MESSAGES = [
    [b""],
    [b"", PAYLOAD],
    [b"{not json", PAYLOAD],
    [b"[1]", PAYLOAD],
    [b'{"v": 1, "format": "\xff"}', PAYLOAD],
    [b'{"v": 1, "x": ' + b"[" * 4000, PAYLOAD],
    [header(padding="x" * 5000), PAYLOAD],
    [header()],
    [header(), PAYLOAD, b""],
    [header(), PAYLOAD[:-8]],
    [b'{"v": 2, "end": true}'],
    [b'{"v": 1, "end": 1}'],
    *([header(v=value), PAYLOAD] for value in (2, "1", True, None)),
    *([header(channels=value), PAYLOAD] for value in (2, 0, "4", None)),
    *([header(format=value), PAYLOAD] for value in ("cf64_le", 7, [], None)),
    *([header(first_sample=value), PAYLOAD] for value in (-1, 1.5, "0", None, 2**63, 10**30)),
]


def test_bad_messages_are_counted_and_skipped_with_one_line_of_log(stack, caplog):
    peer = Peer(stack)
    peer.send([header(), PAYLOAD], *BAD_MESSAGES, [header(first_sample=10), b""])
    peer.send([header(first_sample=10, later_addition=1), PAYLOAD], END)
    assert outline(read_runs(peer.source)) == [(0, 20, True)]
    assert peer.source.bad_messages == len(BAD_MESSAGES)
    assert caplog.text.count("bad message") == 1


def test_jumps_restarts_and_a_second_stream(stack):
    peer = Peer(stack)
    peer.send(*([header(first_sample=n), PAYLOAD] for n in (500, 510, 2**62, 3)), END)
    peer.send([header(first_sample=13), PAYLOAD], END)
    assert outline(read_runs(peer.source)) == [(500, 20, True), (2**62, 10, False), (3, 10, True)]
    assert outline(read_runs(peer.source)) == [(13, 10, True)]


def test_a_sender_that_starts_late_stops_and_comes_back(stack, private_endpoint):
    with closing(ZmqSource(ZmqSettings(private_endpoint), channels=4)) as source:
        later_s = time.monotonic() + 0.2
        read_until(source, lambda: time.monotonic() > later_s)
        assert not source.connected
        for first, fresh in ((0, True), (1000, False), (0, True)):
            with ZmqSender(private_endpoint, channels=4) as sender:
                read_until(source, lambda: source.connected)
                sender.send(SAMPLES, first)
            assert outline(read_runs(source, 400)) == [(first, 400, fresh)]
            read_until(source, lambda: not source.connected)
        assert (source.reopens, source.bad_messages) == (2, 0)


def test_nothing_is_lost_when_the_sender_exits_before_it_is_read(stack):
    peer = Peer(stack)
    peer.send(*([header(first_sample=10 * n), PAYLOAD] for n in range(100)), END)
    peer.context.destroy(linger=30_000)
    time.sleep(0.2)
    assert outline(read_runs(peer.source)) == [(0, 1000, True)]


def test_an_oversized_message_is_refused_and_the_stream_goes_on(stack, monkeypatch, caplog):
    for module in (zmtp, library_link):
        monkeypatch.setattr(module, "MAX_MESSAGE_BYTES", 1000)
    peer = Peer(stack)
    peer.send([header(), to_bytes(SAMPLES)])
    read_until(peer.source, lambda: peer.source.reopens)
    peer.send([header(first_sample=400), PAYLOAD], END)
    assert outline(read_runs(peer.source)) == [(400, 10, True)]
    assert peer.source.bad_messages == 1
    assert "over the limit" in caplog.text


def test_a_new_raw_sender_does_not_finish_the_old_ones_instant(stack, private_endpoint):
    peer = Peer(stack, private_endpoint, framing="raw")
    peer.send([PAYLOAD[:-8]])
    peer.restart()
    assert outline(read_runs(peer.source, 9)) == [(0, 9, True)]
    read_until(peer.source, lambda: peer.source.reopens)
    peer.send([PAYLOAD])
    ((_, fresh, samples),) = read_runs(peer.source, 10)
    assert fresh
    np.testing.assert_array_equal(samples, SAMPLES[:10])


@pytest.mark.parametrize("framing", ["raw", "gnuradio"])
def test_a_split_instant_on_sub_is_a_bad_message(stack, framing):
    peer = Peer(stack, socket="sub", framing=framing)
    prefix = struct.pack("<HBQQ", 0x5FF0, 1, 0, 0) if framing == "gnuradio" else b""
    peer.send([prefix + PAYLOAD[:-8]], [prefix + PAYLOAD[:-1]], [b""], [prefix + PAYLOAD])
    np.testing.assert_array_equal(read_runs(peer.source, 10)[0][2], SAMPLES[:10])
    assert peer.source.bad_messages == 3


def test_the_wrong_kind_of_socket_is_named(stack, caplog):
    sender = stack.enter_context(ZmqSender(ANY_PORT, channels=4, socket="pub"))
    source = stack.enter_context(closing(ZmqSource(ZmqSettings(sender.endpoint), channels=4)))
    read_until(source, lambda: "PUSH" in caplog.text)
    assert not source.connected


def test_bad_endpoints_are_named(stack):
    with pytest.raises(InputError, match="cannot connect to '5555'"):
        ZmqSource(ZmqSettings("5555"), channels=4)
    with pytest.raises(InputError, match="cannot bind '5555'"):
        ZmqSender("5555", channels=4)
    taken = stack.enter_context(ZmqSender(ANY_PORT, channels=4)).endpoint
    with pytest.raises(OSError, match="is in use"):
        ZmqSender(taken, channels=4)


@pytest.mark.parametrize("number", [errno.EADDRNOTAVAIL, errno.ENODEV])
def test_an_address_that_is_not_up_is_no_fault_of_the_configuration(monkeypatch, number):
    def refuse(*_):
        raise zmq.ZMQError(number)

    monkeypatch.setattr(zmq.Socket, "bind", refuse)
    with pytest.raises(OSError, match="or not yet"):
        ZmqSender(ANY_PORT, channels=4)


def tagged(offset, samples):
    return [struct.pack("<HBQQ", 0x5FF0, 1, offset, 0) + bytes(8 * samples)]


@pytest.mark.parametrize("socket", ["pull", "sub"])
@pytest.mark.parametrize("length", [2, 3, 8])
def test_a_wrong_vector_length_is_named_and_counts_as_no_loss(stack, caplog, socket, length):
    peer = Peer(stack, framing="gnuradio", socket=socket)
    peer.send(*(tagged(12 * n, 12 * length) for n in range(8)), END)
    time.sleep(0.1)
    assert outline(read_runs(peer.source)) == [(0, 3 * length, True)]
    assert peer.source.bad_messages == 7
    assert f"vectors of {length} samples, but array.antennas is 4" in caplog.text


@pytest.mark.parametrize("offsets", [(0, 20, 40, 50), (0, 20)])
def test_losses_that_mimic_a_wrong_vector_length_cost_no_sample(stack, offsets):
    peer = Peer(stack, framing="gnuradio")
    peer.send(*(tagged(offset, 40) for offset in offsets))
    runs = outline(read_runs(peer.source, 10 * len(offsets)))
    assert [first for first, *_ in runs] == list(offsets[:3])
    assert peer.source.bad_messages == 0


@pytest.mark.parametrize("client", ["friend", "stranger", None])
def test_curve_lets_only_allowed_receivers_in(stack, tmp_path, caplog, client):
    server_public, server_secret = make_keys(tmp_path / "server")
    (tmp_path / "allowed").mkdir()
    secrets = {
        "friend": zmq.auth.create_certificates(tmp_path / "allowed", "friend")[1],
        "stranger": str(make_keys(tmp_path / "stranger")[1]),
    }
    sender = ZmqSender(
        ANY_PORT, channels=4, secret_key=server_secret, allowed_clients=[tmp_path / "allowed"]
    )
    stack.enter_context(sender)
    keys = {"server_key": str(server_public), "secret_key": secrets[client]} if client else {}
    source = ZmqSource(ZmqSettings(sender.endpoint, **keys), channels=4)
    stack.callback(source.close)
    if client == "friend":
        sender.send(SAMPLES)
        np.testing.assert_array_equal(read_runs(source, 400)[0][2], SAMPLES)
    else:
        read_until(source, lambda: "CurveZMQ keys" in caplog.text)
        assert not source.connected
        assert not sender.wait_for_receiver(0)


def test_key_files(tmp_path):
    public, secret = make_keys(tmp_path / "a")
    assert secret.stat().st_mode & 0o077 == 0
    assert zmq.curve_public(zmq.auth.load_certificate(secret)[1]) in public.read_bytes()
    assert zmq.auth.load_certificate(public)[1] is None
    with pytest.raises(InputError, match="exists"):
        make_keys(tmp_path / "a")
    with pytest.raises(InputError, match="holds no secret key"):
        ZmqSender(ANY_PORT, channels=1, secret_key=public, allowed_clients=[public])
    with pytest.raises(InputError, match="give both or neither"):
        ZmqSender(ANY_PORT, channels=1, secret_key=secret)


def test_binding_beyond_loopback_without_keys_warns(monkeypatch, caplog):
    local = ("tcp://127.0.0.1:1", "tcp://localhost:1", "tcp://[::1]:1", "ipc:///x")
    assert all(map(is_local, local))
    assert not any(map(is_local, ("tcp://*:1", "tcp://0.0.0.0:1", "tcp://[::]:1", "tcp://eth0:1")))
    ZmqSender(ANY_PORT, channels=1).close()
    assert not caplog.text
    monkeypatch.setattr("beamlock_drivers.zeromq.curve.is_local", lambda _: False)
    ZmqSender(ANY_PORT, channels=1).close()
    assert "open to the network" in caplog.text
