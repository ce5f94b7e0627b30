"""A guess at what is wrong: changes to the set-up and to the samples, put to the receiver."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import msgspec
import numpy as np
from scipy import signal

from beamlock import Config, ConfigError, Frame, Receiver, UserResult
from beamlock.config.convert import convert
from beamlock.config.schema import User
from beamlock.dtypes import Samples
from beamlock.loading import settled
from beamlock.receiver import StretchReceiver
from beamlock.sequencer import Sequencer
from beamlock.standards.standard import Options
from beamlock_drivers.iq import IqSwap

ResultsByUser = dict[int, list[UserResult]]
"""Each configured user's results."""

_RATE_WORDS = {Fraction(1, 2): "half", Fraction(2): "twice"}


def decodes(results: list[UserResult]) -> bool:
    return 2 * passed(results) >= len(results) > 0


def passed(results: list[UserResult]) -> int:
    return sum(result.crc_ok for result in results)


def by_user(config: Config, frames: list[Frame]) -> ResultsByUser:
    heard: ResultsByUser = {user.id: [] for user in config.users}
    for frame in frames:
        for result in frame.users:
            heard[result.user].append(result)
    return heard


def find_frames(config: Config, segments: list[Samples]) -> list[Frame]:
    receiver = Receiver(config)
    return [frame for segment in segments for frame in receiver.decode(segment)]


def _first_attempts(config: Config, samples: Samples) -> list[Frame]:
    stretches = StretchReceiver(config)
    sequencer, frames = Sequencer(config, stretches.standard), []
    with np.errstate(all="ignore"):
        for piece in stretches.pieces(
            stretches.first_stretch(0), stretches.last_until(len(samples))
        ):
            reports = stretches.receive(samples, 0, *piece, Options(may_retry=lambda: False))
            frames += sequencer.add(reports, piece[1])
    return [frame for frame in frames + sequencer.end_segment() if frame.users]


def listen(config: Config, segments: list[Samples]) -> ResultsByUser:
    return by_user(config, find_frames(config, segments))


@dataclass(frozen=True)
class Guess:
    config: Config
    swapped: tuple[int, ...] = ()
    """The antennas on which I and Q are exchanged, beyond what the source has done."""
    rate: Fraction = Fraction(1)
    """The sender's sample rate over ours."""
    offset: float = 0.0
    """How far the sender lies above our centre, in its carrier spacings."""

    def changed(self, table: str, values: Mapping[str, Any]) -> Self:
        section = msgspec.structs.replace(getattr(self.config, table), **values)
        return replace(self, config=msgspec.structs.replace(self.config, **{table: section}))

    def with_users(self, users: Mapping[int, User]) -> Self:
        merged = tuple(({user.id: user for user in self.config.users} | dict(users)).values())
        return replace(self, config=msgspec.structs.replace(self.config, users=merged))

    def without_users(self, ids: Collection[int]) -> Self:
        kept = tuple(user for user in self.config.users if user.id not in ids)
        return replace(self, config=msgspec.structs.replace(self.config, users=kept))

    def is_legal(self) -> bool:
        try:
            convert(msgspec.to_builtins(self.config.sync), type(self.config.sync))
            settled(self.config)
        except ConfigError:
            return False
        return True

    def view(self, samples: Samples) -> Samples:
        """The samples as a receiver would get them with the right I and Q, and the right rate."""
        if self.swapped:
            samples = samples.copy()
            IqSwap(self.swapped, samples.shape[1])(samples)
        if self.rate != 1:
            # By FFT: a filter's skirt would take the outer carriers.
            whole = len(samples) // self.rate.denominator * self.rate.denominator
            samples = signal.resample(samples[:whole], int(whole * self.rate))
        return np.ascontiguousarray(samples, np.complex64)

    def listen(self, viewed: Samples) -> ResultsByUser:
        return by_user(self.config, self._frames(viewed))

    def frame_edges(self, samples: Samples) -> list[float]:
        """Where in `samples` the frames that it finds begin and end."""
        starts = [frame.sample for frame in self._frames(self.view(samples))]
        ends = [start + self.config.waveform.frame_samples for start in starts]
        return [float(edge / self.rate) for edge in starts + ends]

    def _frames(self, viewed: Samples) -> list[Frame]:
        if not self.is_legal():
            return []
        if self.offset:
            cycles = self.offset / self.config.waveform.fft_size * np.arange(len(viewed))
            viewed = viewed * np.exp(-2j * np.pi * cycles).astype(np.complex64)[:, None]
        guess = self
        if self.config.array.reference_user is not None:  # which would warn anew at each trial
            blind = {"geometry": "unknown", "reference_user": None, "reference_doa_deg": None}
            guess = self.changed("array", blind)
        if self.rate > 1:  # no second attempt brings back the part of the band that is missing
            return _first_attempts(guess.config, viewed)
        return Receiver(guess.config).decode(viewed)

    def differences(self, given: Config, heard: ResultsByUser) -> Iterator[tuple[str, str]]:
        """A topic and a sentence for each change from the `given` set-up."""
        if self.swapped:
            yield "I and Q", self.swap_advice(given)
        rate_hz = given.waveform.sample_rate_hz * float(self.rate)
        if self.rate != 1:
            times = _RATE_WORDS.get(self.rate, f"{float(self.rate):.4g} times")
            yield (
                "sample rate",
                f"the sender runs at {times} our rate: "
                f"set waveform.sample_rate_hz = {rate_hz:.10g}, or the sender's rate to ours",
            )
        if self.offset:
            yield "frequency", self._retuning_advice(given, heard, rate_hz)
        for table in ("waveform", "sync"):
            for key, value, was in _changes(getattr(self.config, table), getattr(given, table)):
                advice = f"set {table}.{key} = {value}" if value else f"drop {table}.{key}"
                if key == "max_cfo":
                    yield "frequency", f"{self._farthest(heard, rate_hz)}: {advice}"
                else:
                    yield table, advice + f", not {was}" * bool(value and was)
        yield from self._user_advice(given, heard)

    def swap_advice(self, given: Config) -> str:
        everywhere = set(range(given.array.antennas))
        already = given.source.swap_iq if given.source else False
        wanted = set(self.swapped) ^ (everywhere if already is True else set(already or ()))
        value = True if wanted == everywhere else sorted(wanted) or False
        where = "all" if set(self.swapped) == everywhere else f"{len(self.swapped)} of the"
        return f"they are swapped on {where} antennas: set source.swap_iq = {json.dumps(value)}"

    def _retuning_advice(self, given: Config, heard: ResultsByUser, rate_hz: float) -> str:
        left = [one.cfo for results in heard.values() for one in results if one.crc_ok]
        carriers = self.offset + (float(np.median(left)) if left else 0)
        hertz = carriers * rate_hz / self.config.waveform.fft_size
        centre_hz = getattr(given.source, "center_frequency_hz", None)
        remedy = (
            f"set source.center_frequency_hz = {centre_hz + hertz:.0f}"
            if centre_hz
            else f"move the receiver's center_frequency_hz by {hertz:+.0f}"
        )
        where = f"{hertz:+.0f} Hz ({carriers:+.1f} carriers)"
        return f"the sender is {where} off: {remedy}, or retune the sender"

    def _farthest(self, heard: ResultsByUser, rate_hz: float) -> str:
        results = [one for results in heard.values() for one in results]
        if not results:
            return "a sender is far off"
        one = max(results, key=lambda one: (one.crc_ok, abs(one.cfo)))
        hertz = one.cfo * rate_hz / self.config.waveform.fft_size
        return f"user {one.user} is {hertz:+.0f} Hz ({one.cfo:+.1f} carriers) off"

    def _user_advice(self, given: Config, heard: ResultsByUser) -> Iterator[tuple[str, str]]:
        listed = {user.id: user for user in given.users}
        for user in self.config.users:
            if user.id not in listed:
                keys = f"id = {user.id}"
                if passed(heard[user.id]):
                    mode = {key: getattr(user, key) for key in ("modulation", "code", "code_rate")}
                    keys += "".join(f', {key} = "{value}"' for key, value in mode.items() if value)
                yield f"user {user.id}", f"it sends, but is not listed: add [[users]] with {keys}"
            elif changes := _changes(user, listed[user.id]):
                advice = [f"{key} = {new}" if new else f"no {key}" for key, new, _ in changes]
                yield f"user {user.id}", f"set {' and '.join(advice)}"


def _changes(new: msgspec.Struct, old: msgspec.Struct) -> list[tuple[str, str, str]]:
    """Each key that differs, with both values as TOML spells them; empty for none."""

    def spelt(section: msgspec.Struct, key: str) -> str:
        return "" if (value := getattr(section, key)) is None else json.dumps(value)

    keys = [key for key in new.__struct_fields__ if getattr(new, key) != getattr(old, key)]
    return [(key, spelt(new, key), spelt(old, key)) for key in keys]
