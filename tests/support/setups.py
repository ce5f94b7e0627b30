"""A small set-up for each standard, over which the service's tests run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import pytest

from beamlock import Receiver
from beamlock.receiver import StretchReceiver
from beamlock_tools.simulator import OneRing, Scene, Simulation, bench_top_config, senders_for
from beamlock_tools.simulator.wifi import wifi_config
from support.service import sent, small_config

FRAMES = 20
CLEAR_DB = 25


@dataclass(frozen=True, eq=False)
class Setup:
    """Two users that are easy to decode, in frames that fill several stretches."""

    make_config: Callable
    gap_samples: tuple[int, int]
    marginal_db: float
    """At this SNR only some of the second user's packets pass."""
    cut_samples: int
    """So far into a frame, it has been found and is not yet over."""
    offset_samples: tuple[int, int] = (0, 0)
    """The second user's frames begin so much later."""
    activity: float = 1.0
    """The second user's. If its frames begin later, some of the first user's must lie alone."""
    sending: dict = field(default_factory=dict)
    """Further fields of both senders."""

    def config(self, **tables):
        return self.make_config(**{"workers": {"count": 2}} | tables)

    @cache  # noqa: B019
    def capture(self, snr_db=CLEAR_DB):
        """The samples and their truth. `snr_db` is the second user's."""
        first, second = senders_for(self.config(), [60, 120], snr_db=CLEAR_DB, **self.sending)
        second = replace(
            second, snr_db=snr_db, offset_samples=self.offset_samples, activity=self.activity
        )
        scene = Scene(self.config(), (first, second), OneRing(5, 4), FRAMES)
        samples, truths = Simulation(replace(scene, gap_samples=self.gap_samples)).capture()
        samples.flags.writeable = False
        return samples, truths

    @property
    def samples(self):
        return self.capture()[0]

    @property
    @cache  # noqa: B019
    def frames(self):
        """What the library makes of the capture, which must be all that was sent."""
        frames = [f for f in Receiver(self.config()).decode(self.samples) if f.users]
        assert sorted(packets_of(frames)) == sorted(sent(self.capture()[1]))
        return frames

    @property
    def lone_frame(self):
        """One that overlaps no other."""
        reach = self.config().waveform.frame_samples
        trios = zip(self.frames, self.frames[1:], self.frames[2:], strict=False)
        return next(
            frame
            for before, frame, after in trios
            if min(frame.sample - before.sample, after.sample - frame.sample) > reach
        )

    @property
    def packets(self):
        return packets_of(self.frames)


_SHORT = {"data_blocks": 4}
SETUPS = {
    "aligned": Setup(small_config, (0, 200), marginal_db=8, cut_samples=200),
    "untimed": Setup(
        partial(bench_top_config, 2, 8, waveform=_SHORT, user={"modulation": "qpsk"}),
        gap_samples=(900, 1500),
        marginal_db=-4,
        cut_samples=700,
        offset_samples=(300, 900),
        activity=0.8,
    ),
    "802.11": Setup(
        partial(wifi_config, 2, 4),
        (4000, 5000),
        marginal_db=-1,
        cut_samples=450,
        sending={"rate_mbps": 12, "length_bytes": 150},
        offset_samples=(500, 1500),
        activity=0.8,
    ),
}
every_setup = pytest.mark.parametrize("setup", SETUPS.values(), ids=SETUPS)


def packets_of(frames):
    return [(u.user, payload) for f in frames for u in f.users for _, payload in u.packets]


def after_each_stretch(monkeypatch, action):
    """Adds `action(frames, options)` to the work of any standard, in workers forked later."""
    receive = StretchReceiver.receive

    def patched(self, *arguments):
        frames = receive(self, *arguments)
        action(frames, arguments[-1])
        return frames

    monkeypatch.setattr(StretchReceiver, "receive", patched)
