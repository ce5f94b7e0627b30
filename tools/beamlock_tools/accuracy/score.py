"""Comparing what the receiver reports with what was sent."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from beamlock import Config, Frame, UserResult
from beamlock.config.schema import BITS_PER_SYMBOL
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.theory import asymptotic_cfo_mse
from beamlock_tools.accuracy.genie import error_reach
from beamlock_tools.simulator import FrameTruth, UserTruth

_NOTES_KEPT = 8


@dataclass
class Score:
    """Sums over every packet that a configured user sent."""

    samples: int = 0
    packets: int = 0
    delivered: int = 0
    unheard: int = 0
    wrong_packets: int = 0
    """They passed the CRC, and are not what that user sent then."""
    phantoms: int = 0
    """Reports of a user who did not send then."""
    clipped_frames: int = 0
    symbols: int = 0
    symbol_errors: int = 0
    cfo_error_sum: float = 0.0
    """Squared errors of `training_cfo`, each over the asymptote at its user's SNR."""
    angles: int = 0
    angle_error_sum: float = 0.0
    channel_errors_db: list[float] = field(default_factory=list)
    """Each published channel's distance from the true one at the best phase, over its power."""
    level_errors_db: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """The first few things that went wrong."""

    @property
    def delivery(self) -> float | None:
        return self.delivered / self.packets if self.packets else None

    @property
    def mse_ratio(self) -> float | None:
        return self.cfo_error_sum / self.packets if self.packets else None

    @property
    def angle_rms_deg(self) -> float | None:
        return math.sqrt(self.angle_error_sum / self.angles) if self.angles else None

    @property
    def channel_error_db(self) -> float | None:
        return float(np.median(self.channel_errors_db)) if self.channel_errors_db else None

    @property
    def level_error_db(self) -> float | None:
        return float(np.median(np.abs(self.level_errors_db))) if self.level_errors_db else None

    def note(self, text: str) -> None:
        if len(self.notes) < _NOTES_KEPT:
            self.notes.append(text)


class Scorer:
    """Takes the frames sent and the frames found, each in order, and adds to a `Score`."""

    def __init__(self, config: Config, score: Score) -> None:
        self._config, self._score = config, score
        self._users = {user.id: user for user in config.users}
        self._waiting: dict[int, deque[UserTruth]] = {user: deque() for user in self._users}

    def expect(self, truth: FrameTruth) -> None:
        for sent in truth.users:
            if sent.user in self._users:
                self._waiting[sent.user].append(sent)

    def take(self, frames: Iterable[Frame]) -> None:
        # Half a block: the timing may be off by a prefix and the senders' delays.
        slack = self._config.waveform.block_samples // 2
        for frame in frames:
            self._score.clipped_frames += frame.clipped > 0
            self._give_up_before(frame.sample - slack)
            for result in frame.users:
                waiting = self._waiting[result.user]
                if waiting and waiting[0].start <= frame.sample + slack:
                    self._add_channel(waiting[0], result, frame.sample)
                    self._add(waiting.popleft(), result)
                else:
                    self._score.phantoms += 1
                    self._score.wrong_packets += result.crc_ok
                    self._score.note(f"sample {frame.sample}: user {result.user} did not send")

    def finish(self) -> None:
        self._give_up_before(math.inf)

    def _give_up_before(self, sample: float) -> None:
        for waiting in self._waiting.values():
            while waiting and waiting[0].start < sample:
                self._add(waiting.popleft(), None)

    def _add_channel(self, sent: UserTruth, result: UserResult, sample: int) -> None:
        if (channel := result.channel) is None:
            return
        waveform = self._config.waveform
        cycles = Layout(waveform).carriers * (sent.start - sample) / waveform.fft_size
        true = sent.response(self._config) * np.exp(-2j * np.pi * cycles)[:, None]
        error = channel - true * np.exp(1j * np.angle(np.vdot(true, channel)))
        norms = np.array([np.linalg.norm(each) for each in (error, channel, true)])
        error_db, level_db = 20 * np.log10(norms[:2] / norms[2])
        self._score.channel_errors_db.append(error_db)
        self._score.level_errors_db.append(level_db)

    def _add(self, sent: UserTruth, result: UserResult | None) -> None:
        where = f"sample {sent.start}: user {sent.user}"
        score, config, user = self._score, self._config, self._users[sent.user]
        score.packets += 1
        score.symbols += sent.symbols.size
        # An unheard user has every symbol wrong, and its CFO is taken as estimated to be 0.
        cfo_error = sent.cfo - (result.training_cfo if result else 0)
        score.cfo_error_sum += cfo_error**2 / asymptotic_cfo_mse(
            antennas=config.array.antennas, fft_size=config.waveform.fft_size, snr_db=sent.snr_db
        )
        if result is None:
            score.unheard += 1
            score.symbol_errors += sent.symbols.size
            score.note(f"{where} unheard at {sent.snr_db:.1f} dB")
            return
        assert result.symbols is not None, "the receiver must be asked for symbols"
        reach = error_reach(result.symbols, sent.symbols, BITS_PER_SYMBOL[user.modulation])
        score.symbol_errors += int(np.count_nonzero(~(reach <= 1)))
        if result.doa_deg is not None and sent.doa_deg is not None:
            score.angles += 1
            score.angle_error_sum += (result.doa_deg - sent.doa_deg) ** 2
        if (result.sequence, result.payload) == (sent.sequence, sent.payload):
            score.delivered += 1
        elif result.crc_ok:
            score.wrong_packets += 1
            score.note(f"{where} got a wrong packet")
        elif user.code != "none":
            score.note(
                f"{where} failed its CRC at {sent.snr_db:.1f} dB: EVM {result.evm:.2f}, "
                f"CFO {result.cfo:.3f} for {sent.cfo:.3f}"
            )
