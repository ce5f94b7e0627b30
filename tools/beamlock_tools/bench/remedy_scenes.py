"""For each remedy, a scene that calls for it."""

from dataclasses import replace

from beamlock_tools.accuracy.lab_rows import lab_scene
from beamlock_tools.accuracy.untimed_rows import untimed_scene
from beamlock_tools.bench.trouble_scenes import trouble_scenes
from beamlock_tools.simulator import (
    Click,
    Frontend,
    GainStep,
    NoiseBurst,
    OneRing,
    Scene,
    Tone,
    bench_top_config,
    paper_config,
)


def remedy_scenes() -> dict[str, tuple[str, Scene]]:
    """By the remedy's name: what is wrong, and the scene."""
    plain = lab_scene()
    two = lab_scene(bench_top_config(2, 8), (60, 115), snr_db=20)
    short = lab_scene(paper_config(2, 8, user={"code": "conv"}), (60, 115), snr_db=20)
    fading = lab_scene(paper_config(2, 8), (60, 115), snr_db=20)
    leaking = tuple(replace(sender, leak_dbc=-18) for sender in fading.senders)
    lone = lab_scene(bench_top_config(1, 1, user={"modulation": "64qam"}), (70,), snr_db=30)
    crowd = lab_scene(paper_config(6, 64), [(30.0, 150.0)] * 6)
    near = lab_scene(
        bench_top_config(3, 8, user={"modulation": "64qam"}), (60, 100, 110), snr_db=22
    )
    *slow, fast = near.senders
    step = GainStep(9, antennas=(0, 1, 2, 3), at_samples=(300, 700), phase_deg=60)
    troubles = {name: [pair.troubled for pair in pairs] for name, pairs in trouble_scenes().items()}
    full = untimed_scene(bench_top_config(4, 4), 15, [(30.0, 150.0)] * 4)
    return {
        "retrack": ("clocks within ±1,000 ppm", lab_scene(clock_ppm=(-1e3, 1e3), delay_samples=3)),
        "doppler": ("1,200 Hz of Doppler", replace(plain, channel=OneRing(doppler_hz=1200))),
        "impulse": ("a click at +30 dB, one antenna", replace(lone, clicks=(Click(60),))),
        "burst": ("a burst at +20 dB", replace(two, bursts=(NoiseBurst(40),))),
        "gain_step": ("the gain steps by 9 dB", replace(two, gain_step=GainStep(9))),
        "gain_step_refit": ("half the gains step by 9 dB and 60°", replace(short, gain_step=step)),
        "retime": ("taps 12 past the prefix", replace(plain, channel=OneRing(taps=29))),
        "eigenbeams": (
            "6 users, a line with random phases",
            replace(crowd, frontend=Frontend(phase_spread_deg=180)),
        ),
        "whiten": ("a tone at +25 dB", replace(plain, tones=(Tone(37.3, 40, 100),))),
        "whiten_frame": (
            "a user too fast, 10° away",
            replace(near, senders=(*slow, replace(fast, doppler_hz=4000))),
        ),
        "refit": ("−2 dB", lab_scene(snr_db=-2)),
        "tones": ("leaks at −18 dBc, no code", replace(fading, senders=leaking)),
        "outliers": ("fades, no code", fading),
        "overlap_refit": ("802.11, a stranger", troubles["802.11, one unlisted"][1]),
        "overlap_cancel": ("4 untimed users on 4 antennas", full),
        "overlap_null": ("802.11 at 36 Mbit/s, Bluetooth", troubles["802.11, loud Bluetooth"][3]),
        "overlap_search": ("802.11, Bluetooth", troubles["802.11, loud Bluetooth"][0]),
    }
