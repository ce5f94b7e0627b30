"""A sender of frames that misbehaves on request, and tells the audit what it did."""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

import numpy as np
import zmq

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock_tools.local_daemon import ANY_PORT
from beamlock_tools.simulator import FrameTruth, OneRing, Scene, Simulation, senders_for
from beamlock_tools.simulator.channels import complex_normal
from beamlock_tools.soak.audit import Audit, SentFrame

_DISTINCT_FRAMES = 101
_GAP_SAMPLES = 16
_PAUSE_S = 0.12
# Of all frames: those that come after a silence, and those whose users do not arrive together.
_BURST_SHARE = _UNTIMED_SHARE = 0.05
_LONGEST_SILENCE_FRAMES = 20


def _untimed_slots(scene: Scene, random: np.random.Generator) -> list[tuple[Samples, FrameTruth]]:
    """Frames in which the last sender begins while the others are on air."""
    waveform, slots = scene.config.waveform, []
    for seed in range(_DISTINCT_FRAMES):
        offset = int(random.integers(waveform.block_samples, waveform.frame_samples))
        senders = (*scene.senders[:-1], replace(scene.senders[-1], offset_samples=offset))
        samples, (truth,) = Simulation(
            replace(scene, senders=senders, frames=1, seed=seed)
        ).capture()
        slots.append((samples, truth))
    return slots


class FaultyStream:
    """A sender of simulated frames and of faults.

    Each public method but `close` and `end` sends one frame. `while_blocked` is called every
    so often while the receiver takes nothing."""

    def __init__(self, config: Config, audit: Audit, random: np.random.Generator) -> None:
        self._audit, self._random = audit, random
        self._antennas = config.array.antennas
        self._frame_samples = config.waveform.frame_samples
        scene = Scene(
            config,
            senders_for(config, snr_db=25.0),
            channel=OneRing(spread_deg=5, taps=4),
            frames=_DISTINCT_FRAMES,
            gap_samples=_GAP_SAMPLES,
            lead_samples=_GAP_SAMPLES // 2,
            tail_samples=_GAP_SAMPLES // 2,
        )
        simulation = Simulation(scene)
        samples, self._truths = simulation.capture()
        shape = (_LONGEST_SILENCE_FRAMES * self._frame_samples, self._antennas)
        self._noise = complex_normal(random, shape, simulation.noise_power)
        self._untimed = _untimed_slots(scene, random)
        self._slots = samples.reshape(_DISTINCT_FRAMES, -1, self._antennas)
        self._frames_sent = 0
        self._next_sample = 0
        self.while_blocked: Callable[[], None] = lambda: None
        self.endpoint = ANY_PORT
        self._bind()

    def traffic(self) -> None:
        """A frame with no fault: right after the last, after a silence, or with its users apart."""
        lot = self._random.random()
        if lot < _UNTIMED_SHARE:
            samples, truth = self._untimed[self._random.integers(len(self._untimed))]
            for user in sorted(truth.users, key=attrgetter("start")):
                start = self._next_sample + user.start
                self._audit.add_sent(SentFrame(start, {user.user: user.payload}, damaged=False))
            self._send(samples)
            return
        if lot < _UNTIMED_SHARE + _BURST_SHARE:
            self._send(self._noise[: self._random.integers(1, len(self._noise))])
        self.frame()

    def frame(self) -> None:
        slot = self._next_slot(damaged=False)
        cut = int(self._random.integers(1, len(slot)))
        self._send(slot[:cut])
        self._send(slot[cut:])

    def gap(self) -> None:
        """Anything from one sample to years of them goes missing."""
        cut, jump = self._inside_frame(), int(10 ** self._random.uniform(0, 14))
        slot = self._next_slot(damaged=True, shift=jump - 1)
        self._send(slot[:cut])
        self._next_sample += jump
        self._audit.expected["samples_lost"] += jump
        self._send(slot[cut + 1 :])

    def spoilt_samples(self) -> None:
        slot = self._next_slot(damaged=True).copy()
        first = self._inside_frame()
        slot[first : -2 * _GAP_SAMPLES] = self._random.choice([np.nan, np.inf, 0, 3e38])
        self._send(slot)

    def bad_message(self) -> None:
        one_instant = bytes(8 * self._antennas)
        messages = [
            [b""],
            [b"{not json", one_instant],
            [self._header(v=2), one_instant],
            [self._header(channels=self._antennas + 1), one_instant],
            [self._header(format="rf64_be"), one_instant],
            [self._header(first_sample="soon"), one_instant],
            [self._header(), one_instant[:-1]],
        ]
        self._send_parts(messages[self._random.integers(len(messages))])
        self._audit.expected["bad_messages"] += 1
        self.frame()

    def pause(self) -> None:
        self.frame()
        time.sleep(_PAUSE_S)

    def restart(self) -> None:
        """The socket closes, and a new one counts from 0."""
        self.frame()
        self.close(wait=True)
        self._bind()
        self._next_sample = 0
        self._audit.expected["restarts"] += 1

    def end(self) -> None:
        self._send_parts([b'{"v": 1, "end": true}'])

    def close(self, *, wait: bool = False) -> None:
        self._context.destroy(linger=60_000 if wait else 0)

    def _bind(self) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(zmq.PUSH)
        self._socket.sndhwm = 16
        self._socket.bind(self.endpoint)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _next_slot(self, *, damaged: bool, shift: int = 0) -> Samples:
        index = self._frames_sent % _DISTINCT_FRAMES
        self._frames_sent += 1
        payloads = {truth.user: truth.payload for truth in self._truths[index].users}
        start = self._next_sample + _GAP_SAMPLES // 2
        self._audit.add_sent(SentFrame(start, payloads, damaged, shift))
        slot: Samples = self._slots[index]
        return slot

    def _inside_frame(self) -> int:
        return int(self._random.integers(_GAP_SAMPLES, self._frame_samples - 2 * _GAP_SAMPLES))

    def _header(self, **changes: object) -> bytes:
        header = {"v": 1, "first_sample": self._next_sample, "channels": self._antennas}
        return json.dumps(header | {"format": "cf32_le"} | changes).encode()

    def _send(self, samples: Samples) -> None:
        self._send_parts([self._header(), samples.tobytes()])
        self._next_sample += len(samples)
        self._audit.expected["samples"] += len(samples)

    def _send_parts(self, parts: list[bytes]) -> None:
        while not self._socket.poll(200, zmq.POLLOUT):
            self.while_blocked()
        self._socket.send_multipart(parts)
