"""What the remedies for overlapping frames promise, for each standard that uses them."""

from collections import Counter
from dataclasses import replace
from functools import cache

import pytest

from beamlock.receiver import StretchReceiver
from beamlock.standards.native.untimed.frame import UntimedFrame
from beamlock.standards.standard import Options
from beamlock.standards.wifi.frame import WifiFrame
from beamlock_tools.simulator import OneRing, Scene, Sender, Simulation, bench_top_config
from beamlock_tools.simulator.presets import untimed_senders
from beamlock_tools.simulator.wifi import wifi_config

STANDARDS = {"802.11": WifiFrame, "untimed": UntimedFrame}


@cache
def collision(standard):
    """Two frames from one place, of which the weaker passes only once the other is subtracted."""
    if standard == "802.11":
        config, how = wifi_config(2, 2), {"rate_mbps": 12, "length_bytes": 250}
    else:
        config, how = bench_top_config(2, 2, user={"modulation": "qpsk"}), {}
    weak, strong = (user.id for user in config.users)
    senders = Sender(weak, 70, 20, **how), Sender(strong, 70, 35, offset_samples=900, **how)
    scene = Scene(config, senders, OneRing(0, 1, 1), frames=1)
    return config, Simulation(scene).capture()[0]


def receive(config, samples, **options):
    receiver = StretchReceiver(config)
    return receiver.receive(samples, 0, 0, receiver.last_until(len(samples)), Options(**options))


def passed(frames):
    return [frame.sample for frame in frames for user in frame.users if user.crc_ok]


@pytest.mark.parametrize("standard", STANDARDS)
def test_the_tally_holds_what_the_remedies_won(standard):
    frames, first = (receive(*collision(standard), may_retry=lambda m=m: m) for m in (True, False))
    assert passed(frames) == pytest.approx([200, 1100], abs=16)
    assert passed(first) == pytest.approx([1100], abs=16)
    assert sum(won for frame in frames for _, won in frame.remedies.values()) == 1


@pytest.mark.parametrize("standard", STANDARDS)
@pytest.mark.parametrize("work", ["rebuild", "decisions", "read_again"])
def test_a_crash_is_blamed_on_the_frame_that_is_worked_on(standard, work, monkeypatch):
    announced, culprits = [], []

    def crash(frame, *_):
        culprits.append(frame.sample)
        raise RuntimeError("crashed")

    monkeypatch.setattr(STANDARDS[standard], work, crash)
    with pytest.raises(RuntimeError, match="crashed"):
        receive(*collision(standard), working_on=lambda sample: not announced.append(sample))
    assert announced[-1] == pytest.approx(culprits[0], abs=16)


@pytest.mark.parametrize("standard", STANDARDS)
def test_a_frame_that_is_forbidden_is_left_wholly_alone(standard, monkeypatch):
    kind, read = STANDARDS[standard], []
    create = kind.__init__

    def noting(frame, *arguments, **keywords):
        create(frame, *arguments, **keywords)
        read.append(frame.sample)

    monkeypatch.setattr(kind, "__init__", noting)
    frames = receive(*collision(standard), working_on=lambda sample: abs(sample - 200) > 16)
    assert passed(frames) == [frame.sample for frame in frames] == pytest.approx([1100], abs=16)
    assert all(abs(sample - 200) > 16 for sample in read)


def test_an_untimed_user_with_the_wrong_modulation_is_reported_and_gets_no_remedy():
    config = bench_top_config(3, 16)
    *good, bad = untimed_senders(config, 15)
    senders = (*good, replace(bad, modulation="64qam"))
    scene = Scene(config, senders, frames=3, gap_samples=config.waveform.frame_samples)
    frames = receive(config, Simulation(scene).capture()[0])
    outcomes = Counter((user.user, user.crc_ok) for frame in frames for user in frame.users)
    assert outcomes == {(0, True): 3, (1, True): 3, (2, False): 3}
    assert not any(frame.remedies for frame in frames)
