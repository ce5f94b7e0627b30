"""The shipped set-ups and the real commands, on the personality of each family of radios.

Radios run in real time, so the cases run side by side, and each test waits for its own.
"""

import json
import multiprocessing
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from beamlock import Packet, Receiver, Subscriber, Telemetry, load_config
from beamlock.service.engine import Engine
from beamlock.standards.wifi.transmitter import FORMATS, data_frame, frame_signal
from beamlock_drivers.settings import SoapySettings
from beamlock_tools import cli
from beamlock_tools.lab.transmit import pattern_payloads
from beamlock_tools.local_daemon import to_toml
from support.radio import ROOT
from support.recordings import write_recording
from support.service import ANY_PORT, PATIENCE_S, take_all, take_until, wait_until

RATE_HZ = 2.5e5  # slow enough for a busy machine to drop nothing
ANGLES_DEG = (60, 120)
AT_ONCE = 4
FORK = multiprocessing.get_context("fork")

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@dataclass(frozen=True)
class Case:
    set_up: str
    receiver: str
    channels: int
    """On each device."""
    senders: tuple[str, ...]
    array: dict = field(default_factory=dict)


REFERENCE = {"reference_user": 0, "reference_doa_deg": ANGLES_DEG[0]}
CASES = {
    "virtual": Case("virtual-radio", "ideal", 4, ("ideal", "ideal")),
    "uhd": Case("usrp-array", "uhd", 2, ("uhd", "lime"), REFERENCE),
    "lime": Case("two-channel-radio", "lime", 2, ("bladerf",)),
    "bladerf": Case("two-channel-radio", "bladerf", 2, ("hackrf",)),
    "hackrf": Case("two-channel-radio", "hackrf", 1, ("pluto",), {"antennas": 1}),
    "pluto": Case("two-channel-radio", "pluto", 1, ("uhd",), {"antennas": 1}),
    "rtlsdr": Case("two-channel-radio", "rtlsdr", 1, ("lime",), {"antennas": 1}),
}


def set_up(case, virtual, air):
    config = load_config(ROOT / f"config/{case.set_up}.toml")
    devices = tuple(
        virtual(personality=case.receiver, air=air, first_channel=first, channels=case.channels)
        for first in range(0, case.channels * len(config.source.devices), case.channels)
    )
    return replace(
        config,
        waveform=replace(config.waveform, sample_rate_hz=RATE_HZ),
        array=replace(config.array, **case.array),
        source=replace(config.source, devices=devices, stall_timeout_s=30),
        publish=replace(config.publish, endpoint=ANY_PORT),
        workers=replace(config.workers, count=1),
    )


class Command:
    """`beamlock` in a fork, which spares the suite forty starts of Python."""

    def __init__(self, stack, *words):
        self._log = Path(f"{words[0]}-{id(self)}.log")
        self._log.touch()
        self._process = FORK.Process(target=self._run, args=(list(map(str, words)),))
        self._process.start()
        stack.callback(self._process.kill)

    def _run(self, words):
        sys.argv[1:] = words
        sys.stdout = sys.stderr = self._log.open("w", buffering=1)
        cli.main()

    def said(self):
        return self._log.read_text()

    def endpoint(self):
        return wait_until(lambda: re.search(r"publishing on (\S+)\n", self.said()))[1]

    def end(self, *, stop=False):
        """The exit status, and what it has printed."""
        if stop:
            self._process.terminate()
        self._process.join(PATIENCE_S)
        return self._process.exitcode, self.said()


def packets_of(messages, user):
    return [one for one in messages if isinstance(one, Packet) and one.user == user]


def exercise(case, virtual, folder):
    """What each command gave, with `transmit` sending throughout."""
    os.chdir(folder)
    config = set_up(case, virtual, folder / "air")
    Path("setup.toml").write_text(to_toml(config))
    users, done = range(len(case.senders)), {}
    with ExitStack() as stack:
        senders = []
        for user, kind in enumerate(case.senders):
            device = virtual(personality=kind, air=folder / "air", angle_deg=ANGLES_DEG[user])
            flags = ["--interval", 0.1, "--offset", 0.05 * user]  # as far as the host sets clocks
            flags += ["--device", device, "--gain-db", 50 * (kind != "ideal")]
            senders.append(Command(stack, "transmit", "setup.toml", "--user", user, *flags))
        daemon = Command(stack, "run", "setup.toml")
        with Subscriber(daemon.endpoint()) as subscriber:
            done["run"] = take_until(
                subscriber, lambda so_far: all(len(packets_of(so_far, u)) >= 8 for u in users)
            )
            done["daemon"] = daemon.end(stop=True)
            done["status"] = take_all(subscriber)[-1]
        recorder = Command(stack, "record", "setup.toml", "x", "--seconds", 1)
        done["doctor"] = Command(stack, "doctor", "setup.toml", "--max-id", 1).end()
        done["record"] = recorder.end()
        done["transmit"] = [sender.end(stop=True)[1] for sender in senders]
    return config, done


@pytest.fixture(scope="module")
def outcomes(virtual, tmp_path_factory, request):
    names = [item.callspec.id for item in request.session.items if "family" in item.fixturenames]
    for name in names:  # so that no two processes compile the same kernels
        Engine(set_up(CASES[name], virtual, "air"))
    with ProcessPoolExecutor(AT_ONCE, FORK) as pool:
        folders = {name: tmp_path_factory.mktemp(name) for name in names}
        yield {
            name: (folder, pool.submit(exercise, CASES[name], virtual, folder))
            for name, folder in folders.items()
        }


def test_every_set_up_for_radios_has_a_case():
    set_ups = {path.stem: load_config(path).source for path in (ROOT / "config").glob("*.toml")}
    for_radios = {name for name, source in set_ups.items() if isinstance(source, SoapySettings)}
    assert for_radios == {"wifi", *(case.set_up for case in CASES.values())}


@pytest.mark.parametrize("family", CASES)
def test_run_record_doctor_and_transmit(family, outcomes):
    folder, future = outcomes[family]
    config, done = future.result()
    # A busy host may lose samples, but these radios lose none, and none may be said to.
    assert (done["daemon"][0], done["status"].reopens) == (0, 0)
    assert not re.search(r"the radio .* (lost|fell)", done["daemon"][1])
    for user, said in enumerate(done["transmit"]):
        packets = packets_of(done["run"], user)
        pattern = pattern_payloads(len(packets[0].payload))
        expected = [next(pattern) for _ in range(256)]
        assert all(one.payload == expected[one.sequence % 256] for one in packets)
        assert np.median(np.diff([one.sample for one in packets])) == pytest.approx(25_000, abs=2)
        assert int(re.search(r"sent (\d+) packets", said)[1]) >= len(packets)
    if config.array.reference_user is not None:
        heard = [one for one in done["run"] if isinstance(one, Telemetry) and one.user == 1]
        assert heard[-1].doa_deg == pytest.approx(ANGLES_DEG[1], abs=1)

    assert done["doctor"][0] == 0, done["doctor"][1]
    assert re.search(r"ok +user 0", done["doctor"][1])

    assert done["record"][0] == 0, done["record"][1]
    samples = np.fromfile(folder / "x.sigmf-data", "<c8").reshape(-1, config.array.antennas)
    frames = Receiver(config).decode(samples)
    assert sum(user.crc_ok for frame in frames for user in frame.users) >= 4
    stored = json.loads((folder / "x.sigmf-meta").read_text())
    assert len(stored["captures"]) == 1
    is_placed = config.array.geometry != "unknown"
    assert ("spatial:element_geometry" in stored["captures"][0]) == is_placed


def test_the_802_11_set_up(virtual, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = load_config(ROOT / "config/wifi.toml")
    sent = data_frame(config.users[0].address, 7, bytes(60))
    samples = np.outer(np.pad(frame_signal(FORMATS[2], sent), 20_000), [0.1, 0.1j])
    capture = write_recording(tmp_path / "air", samples.astype(np.complex64))
    device = virtual(personality="lime", capture=capture, noise_dbfs=-45)
    config = replace(
        config,
        waveform=replace(config.waveform, sample_rate_hz=5e6),
        source=replace(config.source, devices=(device,), stall_timeout_s=30),
        publish=replace(config.publish, endpoint=ANY_PORT),
    )
    Path("setup.toml").write_text(to_toml(config))
    Engine(config)
    with ExitStack() as stack:
        daemon = Command(stack, "run", "setup.toml")
        with Subscriber(daemon.endpoint(), "data/") as subscriber:
            assert take_until(subscriber, len)[0].payload == sent
        assert daemon.end(stop=True)[0] == 0
        assert Command(stack, "record", "setup.toml", "x", "--seconds", 0.05).end()[0] == 0
        status, said = Command(stack, "doctor", "setup.toml", "x").end()
    assert (status, "6 of 6 packets" in said) == (0, True), said
