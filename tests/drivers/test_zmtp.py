"""Our own end of ZeroMQ's protocol, against libzmq and against bytes written from its RFCs."""

import json
import socket
import threading
import time
import tracemalloc
from contextlib import closing, contextmanager

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.source import Chunk, End
from beamlock_drivers.zeromq import zmtp
from beamlock_drivers.zeromq.framing import BadMessageError
from beamlock_drivers.zeromq.source import ZmqSource
from support.recordings import outline, read_runs, read_until

VALUES = np.random.default_rng(0).integers(-(2**15), 2**15, (20_000, 3, 2), dtype=np.int16)
FLOATS = (VALUES / 2**15).astype(np.float32).view(np.complex64)[..., 0]
END = b'{"v": 1, "end": true}'
SIGNATURE = b"\xff" + bytes(8) + b"\x7f"
HELLO = SIGNATURE + b"\3\1NULL" + bytes(48) + b"\4\x1a\5READY\x0bSocket-Type\0\0\0\4PUSH"


def header(first_sample, format="ci16_le"):
    fields = {"v": 1, "first_sample": first_sample, "channels": 3, "format": format}
    return json.dumps(fields).encode()


def on_wire(*parts):
    frames = b""
    for index, part in enumerate(parts, 1):
        more, is_long = index < len(parts), len(part) > 255
        frames += bytes([more | 2 * is_long]) + len(part).to_bytes(8 if is_long else 1) + part
    return frames


@contextmanager
def libzmq_sender(**options):
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        for name, value in ({"linger": 0, "sndtimeo": 30_000} | options).items():
            setattr(sender, name, value)
        sender.bind("tcp://127.0.0.1:*")
        with closing(ZmqSource(ZmqSettings(sender.last_endpoint.decode()), channels=3)) as source:
            yield sender, source


@contextmanager
def plain_server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        endpoint = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with closing(ZmqSource(ZmqSettings(endpoint), channels=3)) as source:
            yield server, source


@pytest.mark.parametrize("room", [7, 4096, 30_000])
def test_each_format_arrives_bit_for_bit_in_its_own_buffer(room):
    with libzmq_sender() as (sender, source):
        for low, high, format in [
            (0, 9, "ci16_le"),
            (9, 9000, "ci16_le"),
            (9000, 15_000, "cf32_le"),
        ]:
            payload = (VALUES if format == "ci16_le" else FLOATS)[low:high].tobytes()
            sender.send_multipart([header(low, format), payload])
        sender.send_multipart([header(15_000), VALUES[15_000:].tobytes()])
        sender.send(END)
        out, integers, done = np.empty((room, 3), "c8"), np.empty((room, 3, 2), "i2"), 0
        while not isinstance(chunk := source.read_native(out, integers, 30), End):
            assert chunk.first_sample == done
            assert chunk.full_scale == (None if 9000 <= done < 15_000 else 2**15)
            got, sent = (integers, VALUES) if chunk.full_scale else (out, FLOATS)
            assert np.array_equal(got[: chunk.count], sent[done : done + chunk.count])
            done += chunk.count
    assert done == len(VALUES)


def test_a_message_of_many_large_parts_takes_no_memory():
    part = bytes(1 << 20)
    with libzmq_sender() as (sender, source):
        sender.send_multipart([header(0), *[part] * 100], copy=False)
        sender.send_multipart([header(0), VALUES[:5].tobytes()])
        tracemalloc.start()
        runs = outline(read_runs(source, 5))
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert (runs, source.bad_messages) == ([(0, 5, True)], 1)
    assert peak_bytes < 4 << 20


def test_a_senders_heartbeats_are_answered():
    with libzmq_sender(heartbeat_ivl=20, heartbeat_timeout=300) as (sender, source):
        later_s = time.monotonic() + 0.6
        read_until(source, lambda: time.monotonic() > later_s)
        sender.send_multipart([header(0), VALUES[:5].tobytes()])
        assert outline(read_runs(source, 5)) == [(0, 5, True)]
        assert source.reopens == 0


def test_a_message_that_stalls_and_then_breaks_off_gives_its_whole_instants():
    wire = on_wire(header(0), VALUES.tobytes())
    start, out = len(wire) - VALUES.nbytes, np.empty((30_000, 3), "c8")
    with plain_server() as (server, source):
        with server.accept()[0] as peer:
            peer.sendall(HELLO + wire[: start + 12 * 100 + 5])
            assert source.read(out, 30) == Chunk(0, 100, fresh=True)
            assert source.read(out, 0.02) is None
            peer.sendall(wire[start + 12 * 100 + 5 :][: 12 * 50])
            assert source.read(out, 30) == Chunk(100, 50)
            assert np.array_equal(out[:50], FLOATS[100:150])
        read_until(source, lambda: not source.connected)
        with server.accept()[0] as peer:
            peer.sendall(HELLO + on_wire(header(500), VALUES[:5].tobytes()))
            assert source.read(out, 30) == Chunk(500, 5)


def test_a_sender_from_before_zeromq_4_is_left_to_libzmq():
    def serve():
        for _ in range(2):
            peers.append(server.accept()[0])
            peers[-1].sendall(SIGNATURE + b"\1\x08" + b"\0\0")  # ZMTP 2, PUSH, no identity
        peers[-1].sendall(on_wire(header(0), VALUES[:5].tobytes()))

    with plain_server() as (server, source):
        peers, thread = [], threading.Thread(target=serve)
        thread.start()
        assert outline(read_runs(source, 5)) == [(0, 5, True)]
        thread.join()
        for peer in peers:
            peer.close()


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from([0, 1, 255, 256, 700]), min_size=1, max_size=4), max_size=5),
    st.lists(st.integers(1, 900), min_size=1, max_size=3).filter(lambda cuts: max(cuts) > 300),
)
def test_messages_are_the_same_however_the_bytes_come(sizes, cuts):
    messages = [[VALUES.tobytes()[size : 2 * size] for size in parts] for parts in sizes]
    wire, found = b"".join(on_wire(*parts) for parts in messages), []
    near, far = socket.socketpair()
    with near, far:
        connection = zmtp.Connection(near)

        def send_more():
            nonlocal wire
            cuts.append(cuts.pop(0))
            wire = wire[far.send(wire[: cuts[0]]) :]

        def whole(part):
            if isinstance(part, memoryview):
                return bytes(part)
            out, done = memoryview(bytearray(len(part))), 0
            while len(part):
                send_more()
                done += part.read_into(out[done:], 1)
            return bytes(out)

        while len(found) < len(messages):
            send_more()
            try:
                if parts := connection.next_message():
                    found.append([whole(part) for part in parts])
            except BadMessageError:
                found.append(None)
    assert found == [parts if len(parts) <= 2 else None for parts in messages]
