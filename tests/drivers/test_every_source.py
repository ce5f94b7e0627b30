"""What the receiver relies on, held against every kind of source."""

import json
import struct
import tarfile
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq

from beamlock_drivers.opening import open_source
from beamlock_drivers.settings import SigmfSettings, SoapySettings, ZmqSettings
from beamlock_drivers.zeromq.sender import ZmqSender
from support.recordings import RATE_HZ, core, noise, outline, read_runs, to_bytes, write_recording

CHANNELS = 4
SAMPLES = noise(3000, CHANNELS)
WHOLE = [(0, 3000)]
WITH_GAP = [(0, 1100), (1337, 3000)]


class Rig:
    """Each method offers the `spans` of SAMPLES through one kind of source, and opens that."""

    def __init__(self, request, folder, stack):
        self.request, self.folder, self.stack = request, folder, stack

    def open(self, settings):
        source = open_source(settings, channels=CHANNELS, sample_rate_hz=RATE_HZ)
        return self.stack.enter_context(closing(source))

    def write(self, name, spans, columns=slice(None)):
        starts = np.cumsum([0] + [end - start for start, end in spans]).tolist()
        captures = [
            core(sample_start=at, global_index=start)
            for at, (start, _) in zip(starts, spans, strict=False)
        ]
        kept = np.concatenate([SAMPLES[start:end, columns] for start, end in spans])
        return write_recording(self.folder / name, kept, "ci16_le", captures)

    def recording(self, spans):
        return self.open(SigmfSettings(str(self.write("one", spans))))

    def collection(self, spans):
        self.write("a", WHOLE, slice(0, 1))
        self.write("b", spans, slice(1, 4))
        path = self.folder / "all.sigmf-collection"
        path.write_text(json.dumps({"collection": core(streams=[["a", ""], ["b", ""]])}))
        return self.open(SigmfSettings(str(path)))

    def archive(self, spans):
        self.write("one", spans)
        with tarfile.open(self.folder / "packed.sigmf", "w") as archive:
            for name in ("one.sigmf-data", "one.sigmf-meta"):
                archive.add(self.folder / name, f"one/{name}")
        return self.open(SigmfSettings(str(self.folder / "packed.sigmf")))

    def headerless(self, spans):
        (self.folder / "bare.bin").write_bytes(to_bytes(SAMPLES, "cu8"))
        return self.open(SigmfSettings(str(self.folder / "bare.bin"), "cu8"))

    def pull(self, spans, socket="push", datatype="cf32_le"):
        sender = ZmqSender("tcp://127.0.0.1:*", channels=CHANNELS, socket=socket, datatype=datatype)
        self.stack.callback(sender.close, wait=False)
        source = self.open(ZmqSettings(sender.endpoint, "pull" if socket == "push" else "sub"))
        assert sender.wait_for_receiver(30)
        for start, end in spans:
            sender.send(SAMPLES[start:end], start)
        return source

    def sub(self, spans):
        return self.pull(spans, "pub", "ci16_le")

    def raw(self, spans, framing="raw"):
        context = zmq.Context()
        self.stack.callback(context.destroy, linger=0)
        self.socket = context.socket(zmq.PUSH)
        self.socket.bind("tcp://127.0.0.1:*")
        source = self.open(ZmqSettings(self.socket.last_endpoint.decode(), framing=framing))
        for start, end in spans:
            header = struct.pack("<HBQQ", 0x5FF0, 1, start, 0) if framing == "gnuradio" else b""
            self.socket.send(header + to_bytes(SAMPLES[start:end]))
        return source

    def gnuradio(self, spans):
        return self.raw(spans, "gnuradio")

    def radio(self, spans, parts=({},)):
        virtual = self.request.getfixturevalue("virtual")
        capture = write_recording(self.folder / "air", SAMPLES)
        devices = [virtual(capture=capture, **part) for part in parts]
        if spans == WITH_GAP:
            devices[-1] += ",overflow=1100+237"
        time_source = "external" if len(parts) > 1 else None
        return self.open(SoapySettings(tuple(devices), 1e9, time_source=time_source))

    def two_radios(self, spans):
        return self.radio(spans, ({"channels": 1}, {"first_channel": 1, "format": "CF32"}))


KINDS = ["recording", "collection", "archive", "pull", "sub", "gnuradio", "radio", "two_radios"]
BLIND_TO_GAPS = ["headerless", "raw"]


@pytest.fixture
def rig(request, tmp_path):
    with ExitStack() as stack:
        yield Rig(request, tmp_path, stack)


@pytest.mark.parametrize("kind", KINDS + BLIND_TO_GAPS)
def test_gives_every_sample_in_order_whatever_the_buffer(rig, kind):
    source = getattr(rig, kind)(WHOLE)
    runs = [read_runs(source, 1000, buffer_instants=size) for size in (7, 1, 5000)]
    assert [outline(run) for run in runs] == [[(n, 1000, n == 0)] for n in (0, 1000, 2000)]
    np.testing.assert_array_equal(np.concatenate([run[0][2] for run in runs]), SAMPLES)
    assert source.connected
    assert source.live == (kind in ("sub", "radio", "two_radios"))
    assert source.total_samples in (None, len(SAMPLES))
    assert (source.bad_messages, source.overflows, source.reopens) == (0, 0, 0)
    source.close()  # and once more by the rig


@pytest.mark.parametrize("kind", KINDS)
def test_a_loss_shows_as_a_jump_of_its_exact_size(rig, kind):
    runs = read_runs(getattr(rig, kind)(WITH_GAP), 3000 - 237)
    assert outline(runs) == [(0, 1100, True), (1337, 1663, False)]
    for first, _, samples in runs:
        np.testing.assert_array_equal(samples, SAMPLES[first : first + len(samples)])
