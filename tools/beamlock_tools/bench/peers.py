"""Other people's receivers and decoders, where they are installed."""

import ctypes
import ctypes.util
import json
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from beamlock.coding.convolutional import GENERATORS, TAIL_BITS, convolve
from beamlock.coding.viterbi import viterbi
from beamlock.dtypes import Bits, Floats
from beamlock_tools.bench import gnuradio_ofdm
from beamlock_tools.bench.figures import Figure, skipped
from beamlock_tools.bench.machine import pinned
from beamlock_tools.bench.session import Job, Session, Timing
from beamlock_tools.bench.workloads import Workload, still_scene
from beamlock_tools.simulator import OneRing, paper_config

_PACKET_BYTES = 640
_PATIENCE_S = 60
_PACKETS = 16
_EB_N0_DB = 4.0
_SOFT_SCALE = 40


def peers(session: Session) -> Iterator[Figure]:
    """one core. GNU Radio's receiver has one antenna and one user, so rates are per
    antenna-sample, and it reads from memory and writes no JSON: the jobs are not the same"""
    yield from gnuradio(session)
    yield from libfec(session)


def gnuradio(session: Session) -> Iterator[Figure]:
    python = _python_with_gnuradio()
    if python is None:
        yield skipped("OFDM", "GNU Radio", "no python3 here can import gnuradio.digital")
        return
    session.say("GNU Radio")
    waveform = {"cyclic_prefix": gnuradio_ofdm.PREFIX, "data_blocks": 40, "guard_carriers": 6}
    waveform |= {"dc_null": True, "pilot_spacing": 13}
    config = paper_config(1, 1, waveform=waveform, user={"modulation": "qpsk"})
    alike = Workload("one antenna", still_scene(config, 30)).changed(channel=OneRing(0, 1, 1))
    ours = session.time_decode(alike)[1]
    effort = [str(max(session.effort.run_s, 1)), str(session.effort.repeats)]
    command = [python, "-I", str(Path(gnuradio_ofdm.__file__)), *effort]
    try:
        with pinned(1):
            done = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE_S)
    except subprocess.TimeoutExpired:
        yield skipped("OFDM", "GNU Radio", f"it had not finished after {_PATIENCE_S} s")
        return
    if done.returncode:
        last_words = (done.stderr.splitlines() or [f"status {done.returncode}"])[-1]
        yield skipped("OFDM", "GNU Radio", f"it failed: {last_words}")
        return
    report = json.loads(done.stdout.splitlines()[-1])
    version, seconds = report.pop("version"), report.pop("seconds")
    yield _rate(
        f"GNU Radio {version} ofdm_rx",
        Timing(seconds=[seconds], floors=ours.floors, **report),
        "one antenna, N = 64, prefix 16, 40 blocks of QPSK; some end in its buffers",
    )
    yield _rate("beamlock, one antenna", ours, "the like waveform")
    for workload in session.workloads:
        users = len(workload.config.users)
        yield _rate(f"beamlock, {workload.name}", session.speed(workload)[1], f"{users} users")


def _rate(name: str, timing: Timing, what: str) -> Figure:
    details = timing.figure("OFDM", name).details
    note = f"{what}; {timing.delivered} of {timing.sent} packets"
    rate = details["antenna_samples_per_s"] / 1e6
    return Figure("OFDM", name, rate, "M antenna-samples/s", note, details=details)


def _python_with_gnuradio() -> str | None:
    for python in dict.fromkeys(["/usr/bin/python3", shutil.which("python3"), sys.executable]):
        if python and Path(python).exists():
            probe = [python, "-I", "-c", "import gnuradio.digital"]
            if subprocess.run(probe, capture_output=True).returncode == 0:
                return python
    return None


def libfec(session: Session) -> Iterator[Figure]:
    session.say("Viterbi decoders")
    random = np.random.default_rng(0)
    packets = random.integers(256, size=(_PACKETS, _PACKET_BYTES), dtype=np.uint8)
    coded = np.array([convolve(np.unpackbits(packet)) for packet in packets])
    noise = random.normal(scale=10 ** (-_EB_N0_DB / 20), size=coded.shape)
    soft: Floats = (2.0 * coded - 1 + noise).astype(np.float32)
    levels = np.clip(np.round(127.5 + _SOFT_SCALE * soft), 0, 255).astype(np.uint8)
    decoders: dict[str, Job] = {"beamlock": lambda: [viterbi(row, _PACKET_BYTES) for row in soft]}
    with _libfec_decoder() as theirs:
        if theirs:
            decoders["libfec viterbi27"] = lambda: [theirs(row) for row in levels]
        wrong = [int(np.unpackbits(packets ^ np.array(d())).sum()) for d in decoders.values()]
        seconds = session.best_seconds(list(decoders.values()))
    bits = 8 * packets.size
    for name, errors, spent in zip(decoders, wrong, seconds, strict=True):
        note = f"{errors} of {bits} bits wrong at Eb/N0 = {_EB_N0_DB:g} dB"
        details = {"bit_errors": float(errors), "bits": bits}
        yield Figure("Viterbi", name, bits / spent / 1e6, "Mbit/s", note, details=details)
    if not theirs:
        yield skipped("Viterbi", "libfec viterbi27", "libfec is not installed")


@contextmanager
def _libfec_decoder() -> Iterator[Callable[[Bits], Bits] | None]:
    """Its soft bits run from 0, a sure 0, to 255."""
    path = ctypes.util.find_library("fec")
    if path is None:
        yield None
        return
    library, bits = ctypes.CDLL(path), 8 * _PACKET_BYTES
    library.create_viterbi27.restype = ctypes.c_void_p
    state = ctypes.c_void_p(library.create_viterbi27(bits))
    # It has the newest bit lowest.
    taps = (int(f"{generator:07b}"[::-1], 2) for generator in GENERATORS)
    library.set_viterbi27_polynomial((ctypes.c_int * 2)(*taps))

    def decode(levels: Bits) -> Bits:
        packet = np.empty(_PACKET_BYTES, np.uint8)
        library.init_viterbi27(state, 0)
        library.update_viterbi27_blk(state, ctypes.c_void_p(levels.ctypes.data), bits + TAIL_BITS)
        library.chainback_viterbi27(state, ctypes.c_void_p(packet.ctypes.data), bits, 0)
        return packet

    try:
        yield decode
    finally:
        library.delete_viterbi27(state)
