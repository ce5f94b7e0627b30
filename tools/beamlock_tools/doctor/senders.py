"""The doctor for frames that state their own format: only who and how can be wrong."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock.service.activity import has_signal
from beamlock.standards import describe
from beamlock_tools.doctor import hardware
from beamlock_tools.doctor.disturbances import decibels
from beamlock_tools.doctor.finding import Finding, summary
from beamlock_tools.doctor.guess import Guess, by_user, decodes, find_frames, passed

_LISTEN_VALUES = 1 << 23
_MOST_NAMED = 4


def check_senders(samples: Samples, config: Config, *, live: bool) -> Iterator[Finding]:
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
    standard = describe(config)
    anyone = Guess(standard.for_any_sender(config) or config).changed(
        "array", {"reference_user": None, "reference_doa_deg": None}
    )
    if senders := _senders(anyone.config, samples):
        named = ", ".join(f'"{name}" ({n})' for name, n in senders.most_common(_MOST_NAMED))
        text = f"packets decode, but from senders that are not listed: set address to {named}"
        yield Finding("users", "problem", text)
        return
    swapped = replace(anyone, swapped=tuple(range(samples.shape[1])))
    if senders := _senders(swapped.config, swapped.view(samples)):
        yield Finding("I and Q", "problem", swapped.swap_advice(config))
        yield Finding("proof", "ok", f"with that, {senders.total()} packets decode")
    elif has_signal(samples):
        text = f"there is one, but no {config.waveform.standard} frame that we can decode"
        yield Finding("signal", "problem", f"{text}: {standard.signal_advice}")
    else:
        level = np.median(decibels(samples.var(axis=0).astype(np.float64)))
        yield Finding("signal", "problem", f"only noise, at {level:.1f} dBFS: nobody is sending")


def _senders(config: Config, samples: Samples) -> Counter[str | None]:
    """How many packets decode from each address."""
    results = (user for frame in find_frames(config, [samples]) for user in frame.users)
    address_of = describe(config).address_of
    return Counter(address_of(packet) for user in results for _, packet in user.packets)
