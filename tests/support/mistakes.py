"""Samples from a true set-up, each with a wrong set-up or a fault, and what `doctor` must say."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs
from scipy import signal

from beamlock_tools.simulator import (
    OneRing,
    Scene,
    Sender,
    Simulation,
    bench_top_config,
    paper_config,
)
from beamlock_tools.simulator.scene import BusyBand, GainStep


@dataclass(frozen=True)
class Lab:
    """What is really sent."""

    antennas: int = 4
    users: int = 1
    snr_db: float = 22.0
    frames: int = 4
    gap_frames: float = 1.0
    seed: int = 0
    paper: bool = False

    def config(self, **tables):
        tables["waveform"] = {"sample_rate_hz": 1e4} | tables.get("waveform", {})
        make = paper_config if self.paper else bench_top_config
        return make(self.users, self.antennas, **tables)

    def capture(self, config=None, *, first_id=0, sender=None, **scene):
        config = config or self.config()
        config = with_ids(config, first_id)
        angles = np.linspace(50, 130, self.users)
        senders = tuple(
            Sender(user.id, angle, self.snr_db, **sender or {})
            for user, angle in zip(config.users, angles, strict=True)
        )
        gap = round(self.gap_frames * config.waveform.frame_samples)
        scene = {
            "gap_samples": (gap, gap + gap // 4),
            "lead_samples": 200 + gap,
            "senders": senders,
        } | scene
        scene = Scene(config, channel=OneRing(5, 4), frames=self.frames, seed=self.seed, **scene)
        return Simulation(scene).capture()[0]


def with_ids(config, first_id):
    users = [structs.replace(user, id=first_id + user.id) for user in config.users]
    return structs.replace(config, users=tuple(users))


@dataclass(frozen=True)
class Case:
    samples: Any
    config: Any
    says: tuple[str, ...]
    """Each is in one problem, and each problem holds one."""
    proven: bool = True


def wrong_key(key, value):
    def make(lab):
        true = getattr(lab.config().waveform, key)
        wrong = value(true) if callable(value) else value
        says = f"set waveform.{key} = {str(true).lower()}"
        return Case(lab.capture(), lab.config(waveform={key: wrong}), (says,))

    return make


def sent_with(says, **user):
    return lambda lab: Case(lab.capture(lab.config(user=user)), lab.config(), (says,))


def unlisted(first_id):
    def make(lab):
        says = tuple(f"with id = {first_id + user}," for user in range(lab.users))
        return Case(lab.capture(first_id=first_id), lab.config(), says)

    return make


def swapped(share):
    def make(lab):
        samples, antennas = (
            lab.capture(),
            list(range(lab.antennas))[-max(1, int(share * lab.antennas)) :],
        )
        samples[:, antennas] = 1j * samples[:, antennas].conj()
        value = "true" if len(antennas) == lab.antennas else antennas
        return Case(samples, lab.config(), (f"set source.swap_iq = {value}",))

    return make


def at_half_the_rate(lab):
    samples = signal.resample_poly(lab.capture(), 2, 1, window=("kaiser", 9.0))
    samples += noise(samples, -lab.snr_db - 3)
    return Case(samples, lab.config(), ("half our rate: set waveform.sample_rate_hz = 5000",))


def at_twice_the_rate(lab):
    """Half of its band is filtered away, so no setting can decode these samples."""
    samples = signal.resample_poly(lab.capture(), 1, 2)
    says = ("twice our rate: set waveform.sample_rate_hz = 20000",)
    return Case(samples, lab.config(), says, proven=False)


def off_by(carriers, says):
    return lambda lab: Case(lab.capture(sender={"cfo": carriers}), lab.config(), (says,))


def strangers(lab):
    samples = lab.capture(
        senders=(), busy_band=BusyBand(lab.snr_db, share=0.3, stretch_samples=1500)
    )
    return Case(samples, lab.config(), ("not our waveform",), proven=False)


def gain_steps(lab):
    samples = lab.capture(gain_step=GainStep(-9.0, phase_deg=50))
    return Case(samples, lab.config(), ("the gain steps by about 9 dB",), proven=False)


def gain_steps_in_noise(lab):
    samples = lab.capture(senders=(), gain_step=GainStep(6.0))
    return Case(samples, lab.config(), ("the gain steps by about 6 dB",), proven=False)


def carrier_leak(lab):
    samples = replace(lab, users=1).capture(sender={"leak_dbc": 10.0, "cfo": 0.4, "activity": 0})
    return Case(samples, lab.config(), ("a steady tone at +",), proven=False)


def only_noise(lab):
    samples = noise(np.ones_like(lab.capture()), -47)
    return Case(
        samples, lab.config(), ("only noise, at -47.0 dBFS: nobody is sending",), proven=False
    )


def too_weak(lab):
    weak = replace(lab, snr_db=14 - 10 * np.log10(lab.antennas))
    config = lab.config(user={"modulation": "256qam", "code": "none"})
    return Case(weak.capture(config), config, ("too weak for its modulation",), proven=False)


def noise(like, level_db):
    """`level_db` over the power of the loud part of `like`."""
    rms = np.percentile(np.abs(like), 90) * 10 ** (level_db / 20) / 2**0.5
    pairs = np.random.default_rng(1).normal(0, rms, (*like.shape, 2)).astype(np.float32)
    return pairs.view(np.complex64)[..., 0]


MISTAKES = {
    "nothing": lambda lab: Case(lab.capture(), lab.config(), (), proven=False),
    "fft_size too small": wrong_key("fft_size", lambda true: true // 2),
    "fft_size too large": wrong_key("fft_size", lambda true: true * 4),
    "cyclic_prefix too long": wrong_key("cyclic_prefix", lambda true: true * 2),
    "cyclic_prefix one short": wrong_key("cyclic_prefix", lambda true: true - 1),
    "data_blocks too few": wrong_key("data_blocks", 10),
    "data_blocks too many": wrong_key("data_blocks", 20),
    "guard_carriers": wrong_key("guard_carriers", lambda true: true + 4),
    "guard_carriers far off": wrong_key("guard_carriers", lambda true: 0 if true else 12),
    "dc_null": wrong_key("dc_null", lambda true: not true),
    "pilot_spacing": wrong_key("pilot_spacing", 8),
    "pilots or none": wrong_key("pilot_spacing", lambda true: 0 if true else 13),
    "modulation": sent_with('set modulation = "qpsk"', modulation="qpsk"),
    "code": sent_with('set code = "ldpc" and code_rate = "3/4"', code="ldpc", code_rate="3/4"),
    "id": unlisted(201),
    "all swapped": swapped(1),
    "one radio swapped": swapped(0.5),
    "half the rate": at_half_the_rate,
    "twice the rate": at_twice_the_rate,
    "beyond max_cfo": off_by(-2.2, "(-2.2 carriers) off: set sync.max_cfo = 2.5"),
    "far off": off_by(17.3, "(+17.3 carriers) off"),
    "strangers": strangers,
    "gain steps": gain_steps,
    "gain steps in noise": gain_steps_in_noise,
    "carrier leak": carrier_leak,
    "only noise": only_noise,
    "too weak": too_weak,
}


def faults(case, findings):
    """What is wrong with the doctor's `findings`."""
    problems = [one.text for one in findings if one.verdict == "problem"]
    found = [f"missing: {text}" for text in case.says if not any(text in one for one in problems)]
    found += [f"needless: {one}" for one in problems if not any(text in one for text in case.says)]
    if case.proven and not any((one.topic, one.verdict) == ("proof", "ok") for one in findings):
        found.append("not proven")
    return found
