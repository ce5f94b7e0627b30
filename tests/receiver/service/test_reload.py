"""SIGHUP, in the real daemon, while a stream runs."""

import os
import signal
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
from msgspec.structs import replace

from beamlock import Packet, Status, Subscriber, Telemetry, load_config
from beamlock.antennas.calibration import AntennaErrors, CalibrationFile
from beamlock.service.engine import Engine
from beamlock_tools.local_daemon import to_toml
from support.service import (
    ANY_PORT,
    PATIENCE_S,
    PlainSender,
    delivered,
    forked_daemon,
    take_all,
    take_until,
)
from support.setups import FRAMES, SETUPS, every_setup

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


class Rig:
    """A daemon that at first knows only the first user."""

    def __init__(self, stack, folder, setup):
        self.sender = stack.enter_context(closing(PlainSender()))
        publish = {"endpoint": ANY_PORT, "wait_for_subscribers": 1}
        config = setup.config(source={"endpoint": self.sender.endpoint}, publish=publish)
        Engine(config)
        self.right, self.path = to_toml(config), folder / "setup.toml"
        self.wrong = to_toml(replace(config, users=config.users[:1]))
        self.ids = tuple(user.id for user in config.users)
        self.path.write_text(self.wrong)
        serving = forked_daemon(load_config(self.path), folder, lambda: load_config(self.path))
        self.daemon = stack.enter_context(serving)
        self.subscriber = stack.enter_context(Subscriber(self.daemon.endpoint))
        self.samples, self.packets = setup.samples, setup.packets
        self.messages, self.rounds = [], 0

    def of_the_first(self, packets):
        return [packet for packet in packets if packet[0] == self.ids[0]]

    def play(self):
        self.sender.send(self.samples, self.rounds * len(self.samples))
        self.rounds += 1

    def reload(self, text, counter="reloads"):
        """Frames keep coming until a status shows the outcome."""
        self.messages += take_until(self.subscriber, lambda _: self.subscriber.status)
        before = getattr(self.subscriber.status, counter)
        deadline_s = time.monotonic() + PATIENCE_S
        self.path.write_text(text)
        os.kill(self.daemon.pid, signal.SIGHUP)
        while getattr(self.subscriber.status, counter) == before:
            assert time.monotonic() < deadline_s, self.daemon.log()
            if len(self.of_the_first(delivered(self.messages))) >= FRAMES * (self.rounds - 1):
                self.play()
            while message := self.subscriber.receive(0.03):
                self.messages.append(message)

    def end(self):
        self.play()
        self.sender.end()
        self.messages += take_all(self.subscriber)
        return self.messages[-1]


@pytest.fixture
def setup():
    return SETUPS["aligned"]


@pytest.fixture
def rig(tmp_path, setup):
    with ExitStack() as stack:
        yield Rig(stack, tmp_path, setup)


@every_setup
def test_a_new_user_is_heard_and_the_old_one_misses_nothing(rig):
    rig.play()
    rig.reload(rig.right)
    status = rig.end()
    whole, got = rig.packets, delivered(rig.messages)
    assert rig.of_the_first(got) == rig.of_the_first(whole) * rig.rounds
    assert got[-len(whole) :] == whole
    assert got[:2] == rig.of_the_first(whole)[:2]
    assert (status.users, status.samples) == (rig.ids, rig.rounds * len(rig.samples))
    assert (status.reloads, status.reopens, status.workers_replaced) == (1, 0, 0)


def test_a_bad_file_is_reported_and_changes_nothing(rig):
    for text, words in (
        (rig.right + "[", "setup.toml"),
        (rig.right.replace("fft_size = 64", "fft_size = 128"), "waveform.fft_size needs a restart"),
        (rig.right.replace("[array]", '[array]\ncalibration = "absent"'), "cannot use"),
    ):
        rig.reload(text, "reloads_refused")
        assert words in rig.daemon.log().rpartition("nothing has changed")[2]
    assert (rig.end().users, rig.messages[-1].reloads) == ((0,), 0)
    assert delivered(rig.messages) == rig.of_the_first(rig.packets) * rig.rounds


def test_a_calibration_file_is_taken_too(rig, tmp_path):
    # These phases turn 60° into 90°, and the delays lengthen the margins.
    errors = [AntennaErrors(0, -90.0 * antenna, 2) for antenna in range(8)]
    CalibrationFile(sample_rate_hz=1e6, antennas=errors).save(tmp_path / "array.json")
    rig.play()
    rig.reload(rig.wrong.replace("[array]", '[array]\ncalibration = "array.json"'))
    assert rig.end().calibrated
    angles = [one.doa_deg for one in rig.messages if isinstance(one, Telemetry)]
    assert (np.median(angles[:20]), np.median(angles[-20:])) == pytest.approx((60, 90), abs=4)
    assert sum(isinstance(one, Packet) for one in rig.messages) == 20 * rig.rounds
    assert not any(one.frames_dropped for one in rig.messages if isinstance(one, Status))
