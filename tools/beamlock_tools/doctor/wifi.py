"""The doctor for 802.11, whose frames state their own format: only who and how can be wrong."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beamlock import Config, Frame
from beamlock.config.schema import User
from beamlock.dtypes import Samples
from beamlock.service.activity import has_signal
from beamlock_tools.doctor import hardware
from beamlock_tools.doctor.disturbances import decibels
from beamlock_tools.doctor.finding import Finding, summary
from beamlock_tools.doctor.guess import Guess, by_user, decodes, find_frames, passed

_LISTEN_VALUES = 1 << 23
_TRANSMITTER = slice(10, 16)  # of a MAC frame; an acknowledgement ends before it
_CHECKSUM_BYTES = 4
_MOST_NAMED = 4


def check_wifi(samples: Samples, config: Config, *, live: bool) -> Iterator[Finding]:
    samples = samples[: _LISTEN_VALUES // samples.shape[1]]
    frames = find_frames(config, [samples])
    heard = by_user(config, frames)
    if ignored := Counter(frame.ignored for frame in frames if frame.ignored):
        kinds = ", ".join(f"{count} {kind}" for kind, count in ignored.most_common())
        yield Finding("ignored", "note", f"frames that are not reported: {kinds}")
    for user, results in heard.items():
        if not results:
            yield Finding(f"user {user}", "note", "not heard")
        elif decodes(results):
            yield Finding(f"user {user}", "ok", summary(results))
        else:
            remedy = "raise source.gain_db, or have the sender use a lower rate"
            yield Finding(f"user {user}", "problem", f"{summary(results)}: {remedy}")
    if any(map(passed, heard.values())):
        yield from hardware.check_wiring((one for each in heard.values() for one in each), config)
        yield hardware.check_speed(samples, config, live=live)
    elif not any(heard.values()):
        yield from _why_nobody(samples, config)


def _why_nobody(samples: Samples, config: Config) -> Iterator[Finding]:
    anyone = Guess(config).without_users({user.id for user in config.users})
    anyone = anyone.with_users({0: User(0, address="any")}).changed(
        "array", {"reference_user": None, "reference_doa_deg": None}
    )
    if senders := _senders(find_frames(anyone.config, [samples])):
        named = ", ".join(f'"{name}" ({n})' for name, n in senders.most_common(_MOST_NAMED))
        text = f"packets decode, but from senders that are not listed: set address to {named}"
        yield Finding("users", "problem", text)
        return
    swapped = replace(anyone, swapped=tuple(range(samples.shape[1])))
    if senders := _senders(find_frames(swapped.config, [swapped.view(samples)])):
        yield Finding("I and Q", "problem", swapped.swap_advice(config))
        yield Finding("proof", "ok", f"with that, {senders.total()} packets decode")
    elif has_signal(samples):
        text = "there is one, but no 802.11 frame that we can decode: check the channel's centre"
        yield Finding("signal", "problem", f"{text} and width, and that it uses OFDM on one stream")
    else:
        level = np.median(decibels(samples.var(axis=0).astype(np.float64)))
        yield Finding("signal", "problem", f"only noise, at {level:.1f} dBFS: nobody is sending")


def _senders(frames: list[Frame]) -> Counter[str]:
    packets = (packet for frame in frames for user in frame.users for _, packet in user.packets)
    return Counter(
        packet[_TRANSMITTER].hex(":")
        if len(packet) >= _TRANSMITTER.stop + _CHECKSUM_BYTES
        else "any"
        for packet in packets
    )
