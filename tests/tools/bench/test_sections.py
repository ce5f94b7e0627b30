"""The sections run, on a tiny set-up. They are checked for counts, never for a speed."""

import ctypes.util
import json
import math
import re
import subprocess
import sys
import tempfile

import pytest

from beamlock.simd.fft import fft
from beamlock_drivers.source import InputError
from beamlock_tools.bench import kernels, live, peers, sections, strain, streaming
from beamlock_tools.bench.session import Effort, Session
from beamlock_tools.bench.workloads import own_workload
from beamlock_tools.local_daemon import to_toml
from beamlock_tools.simulator import paper_config
from support.radio import virtual  # noqa: F401

CONFIG = paper_config(
    2, 8, waveform={"data_blocks": 4}, user={"modulation": "qpsk", "code": "conv"}
)
TINY = Effort(
    repeats=1,
    run_s=0.01,
    loop_bytes=100_000,
    memory_bytes=200_000,
    floor_bytes=1 << 20,
    live_s=0.1,
    latency_frames=20,
    kernels=1,
)


@pytest.fixture(scope="module")
def session():
    return Session([own_workload("tiny", CONFIG)], TINY, lambda text: None)


@pytest.fixture(autouse=True)
def nothing_is_left_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield
    assert not list(tmp_path.glob("beamlock-*"))


def measure(name, session):
    return {figure.name: figure for figure in sections.measure(name, session).figures}


def delivers_all(figure):
    return figure.details["packets_delivered"] == figure.details["packets_sent"] > 0


def bench(*arguments):
    command = [sys.executable, "-m", "beamlock_tools", "bench", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_speed_and_stages_come_from_the_real_command(session):
    speed, stages = measure("speed", session), measure("stages", session)
    assert delivers_all(speed["one core"])
    for cores, timing in session.speed(*session.workloads).items():
        assert timing.runs[0].status.workers == cores  # One for each core that it may use.
    parts = [figure.value for name, figure in stages.items() if name != "all four"]
    assert sum(parts) == pytest.approx(speed["one core"].value)


def test_recorded_runs_reach_from_no_packet_to_a_strong_signal(session):
    *strong, hopeless = measure("recorded", session).values()
    assert len(strong) == 3
    assert all(map(delivers_all, strong))
    assert hopeless.details["packets_delivered"] == 0


def test_the_ldpc_decoder_is_timed_on_blocks_that_it_decodes(session):
    figures = sections.measure("ldpc", session).figures
    assert [figure.details["block_errors"] for figure in figures] == [0] * 6
    assert [figure.details["iterations"] for figure in figures[::2]] == [5] * 3


def test_latency_is_timed_for_every_frame(session):
    figures = measure("latency", session)
    assert delivers_all(figures["half load"])
    assert 0 < figures["median"].value <= figures["99th percentile"].value


def test_the_strained_daemon_is_judged_by_the_packets_that_were_sent(session, monkeypatch):
    scene = session.workloads[0].scene
    monkeypatch.setattr(strain, "scenes", lambda _: {"tiny": (scene, [{"modulation": "16qam"}])})
    figures = measure("hopeless", session)
    assert 0 < figures["the others' packets"].value <= 100
    assert figures["99th percentile"].value > 0
    assert measure("overload", session)["threefold"].note


def test_the_virtual_radio_feeds_the_daemon(session, virtual):  # noqa: F811
    loop = session.loop(*session.workloads)
    trial = streaming.from_radio(loop, streaming.virtual_radio_folder(), 0.2, 50_000)
    assert trial.delivered == trial.status.packets > 0


def test_live_says_why_it_skips_the_radio(session, monkeypatch):
    def one_slow_trial(holds, guess, trials):
        holds(5e4)
        return 5e4, math.inf

    monkeypatch.setattr(live, "virtual_radio_folder", lambda: None)
    monkeypatch.setattr(live, "bracket", one_slow_trial)
    figures = measure("live", session)
    assert figures["from ZeroMQ"].details["packets_delivered"] > 0
    assert figures["from the virtual radio"].value is None
    assert figures["from the virtual radio"].note


def test_memory_is_read_while_the_command_runs(session):
    short, long, ratio = measure("memory", session).values()
    assert short.value > 20  # Python with NumPy alone is more.
    assert ratio.value == pytest.approx(long.value / short.value)


def test_both_viterbi_decoders_are_timed_on_a_job_that_they_do(session):
    if not ctypes.util.find_library("fec"):
        pytest.skip("libfec is not installed")
    ours, theirs = peers.libfec(session)
    for figure in (ours, theirs):
        assert figure.details["bit_errors"] < 1e-3 * figure.details["bits"]


@pytest.mark.gnuradio
def test_gnu_radio_delivers_its_packets(session):
    theirs, ours, _ = peers.gnuradio(session)
    assert theirs.details["packets_delivered"] > 0.9 * theirs.details["packets_sent"]
    assert delivers_all(ours)


def test_the_fft_kernel_compiles_to_vector_instructions(session):
    measure("ffts", session)
    session.warm_up(session.loop(*session.workloads))
    scalar, packed = kernels.count_float_instructions(kernels.assembly_of(fft))
    assert packed.total() > 10 * scalar


def test_the_command_prints_one_json_report_for_a_users_set_up(tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text(to_toml(CONFIG))
    done = bench("numpy", "--quick", "--json", "--config", path)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert (report["v"], report["quick"]) == (1, True)
    assert report["machine"]["processor"]
    for figure in report["sections"][0]["figures"][:2]:
        assert figure["workload"] == "lab"
        assert figure["details"]["packets_delivered"] == figure["details"]["packets_sent"] > 0


def test_sections_are_chosen_by_name():
    assert sections.choose([]) == list(sections.DEFAULT)
    assert sections.choose(["worst", "speed", "worst"]) == ["worst", "speed"]
    assert sections.choose(["speed", "all"]) == list(sections.ALL)
    with pytest.raises(InputError, match=r"'sped'.*speed"):
        sections.choose(["sped"])


def test_the_help_names_every_section():
    assert set(sections.ALL) <= set(re.findall(r"\w+", bench("--help").stdout))
