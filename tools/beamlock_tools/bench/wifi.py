"""The section that times 802.11."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from beamlock.standards import describe
from beamlock_tools.bench.figures import Figure, Target, rounded
from beamlock_tools.bench.session import Session
from beamlock_tools.bench.workloads import Workload
from beamlock_tools.simulator import OneRing, Scene, senders_for
from beamlock_tools.simulator.wifi import wifi_config

_ON_AIR_SHARE = 0.1
_LENGTHS_DRAWN = 200


def wifi(session: Session) -> Iterator[Figure]:
    """all of `decode --json` on one core; 802.11 at 20 MS/s, on air 10% of the time at 25 dB, in
    frames of every rate and of up to 200 us, each through a channel of its own"""
    config = wifi_config(users=1, antennas=4)
    traffic, rng = describe(config).traffic(config, 1), np.random.default_rng(0)
    mean_samples = fmean(traffic.draw(rng, 0)[-1].size for _ in range(_LENGTHS_DRAWN))
    mean_gap = round(mean_samples / _ON_AIR_SHARE) - describe(config).frame_samples(config)
    senders = senders_for(config, [(30.0, 150.0)], snr_db=25, cfo=(-0.5, 0.5))
    scene = Scene(config, senders, OneRing(taps=6), motion="redraw", gap_samples=(0, 2 * mean_gap))
    timing = session.time_decode(Workload("802.11", scene))[1]
    figure = timing.figure("802.11", "4 antennas", Target(at_most=10))
    figure.note += f"; {rounded(timing.frames / min(timing.seconds))} frames/s"
    yield figure
