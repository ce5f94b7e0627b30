"""Against the real GNU Radio, which lives in the system's Python: `pytest -m gnuradio`."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.zeromq.source import ZmqSource
from support.recordings import noise, read_runs

pytestmark = pytest.mark.gnuradio

SAMPLES = noise(5003, 4)

FLOWGRAPH = """
import sys, numpy, pmt
from gnuradio import blocks, gr, zeromq

path, endpoint, kind, vlen, pass_tags = sys.argv[1:4] + [int(word) for word in sys.argv[4:]]
values = [True, False, None, "text", 5, 2**40, 1.5, 1j, (1, 2.5), [1, "x"], {"a": 1, "b": {"c": 2}}]
values = [pmt.to_pmt(value) for value in values] + [pmt.from_uint64(7)]
for name in "u8 s8 u16 s16 u32 s32 u64 s64 f32 f64 c32 c64".split():
    values.append(getattr(pmt, f"make_{name}vector")(3, 1))
tags = [
    gr.tag_utils.python_to_tag((97 * n, pmt.intern("key"), value, pmt.intern("me")))
    for n, value in enumerate(values)
]
source = blocks.vector_source_c(numpy.fromfile(path, "c8").tolist(), True, vlen, tags)
sink = getattr(zeromq, f"{kind}_sink")(8, vlen, endpoint, 100, bool(pass_tags), 8)
graph = gr.top_block()
graph.connect(source, blocks.throttle(8 * vlen, 4e6 / vlen), sink)
graph.run(999 if kind == "push" else 1000)
"""


@pytest.fixture
def python():
    compiler = shutil.which("grcc")
    if compiler is None:
        pytest.fail("GNU Radio is not installed (Debian: gnuradio)")
    return Path(compiler).read_text().splitlines()[0].removeprefix("#!").split()


@pytest.fixture
def capture(tmp_path):
    SAMPLES.tofile(tmp_path / "samples")
    return tmp_path / "samples"


@pytest.fixture
def endpoint():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def running(*command):
    with subprocess.Popen(list(map(str, command))) as process:
        try:
            yield
        finally:
            process.kill()


def assert_in_place(runs):
    for first, _, samples in runs:
        expected = SAMPLES[(first + np.arange(len(samples))) % len(SAMPLES)]
        np.testing.assert_array_equal(samples, expected)


@pytest.mark.parametrize("vlen", [1, 4])
@pytest.mark.parametrize("framing", ["raw", "gnuradio"])
def test_a_push_sink_arrives_bit_for_bit(python, capture, endpoint, framing, vlen):
    arguments = (capture, endpoint, "push", vlen, int(framing == "gnuradio"))
    source = ZmqSource(ZmqSettings(endpoint, framing=framing), channels=4)
    with closing(source), running(*python, "-c", FLOWGRAPH, *arguments):
        runs = read_runs(source, 50_000)
    assert (len(runs), source.bad_messages) == (1, 0)
    assert_in_place(runs)


def test_what_a_pub_sink_drops_is_counted(python, capture, endpoint):
    source = ZmqSource(ZmqSettings(endpoint, "sub", "gnuradio"), channels=4)
    with closing(source), running(*python, "-c", FLOWGRAPH, capture, endpoint, "pub", 4, 1):
        runs = read_runs(source, 1000)
        time.sleep(2)
        runs += read_runs(source, 1_000_000)
    assert len(runs) > 2
    assert [fresh for _, fresh, _ in runs].count(True) == 1
    assert_in_place(runs)


def test_the_example_flowgraph(python, capture, endpoint, tmp_path):
    example = Path(__file__).resolve().parents[2] / "config/gnuradio-array.grc"
    home = os.environ | {"HOME": str(tmp_path)}
    subprocess.run(["grcc", "-o", tmp_path, example], check=True, env=home)
    script = (tmp_path / "gnuradio_array.py", "--capture", capture, "--endpoint", endpoint)
    source = ZmqSource(ZmqSettings(endpoint, framing="gnuradio"), channels=4)
    with closing(source), running(*python, *script):
        runs = read_runs(source, 50_000)
    assert len(runs) == 1
    assert_in_place(runs)
