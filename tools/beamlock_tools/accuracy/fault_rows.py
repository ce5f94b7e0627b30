"""Faults of cheap radios and shared bands that must be taken out of a frame before it decodes."""

from collections.abc import Iterator
from dataclasses import replace

from beamlock_tools.accuracy.lab_rows import lab_scene
from beamlock_tools.accuracy.row import Row
from beamlock_tools.simulator import (
    GainStep,
    NoiseBurst,
    OneRing,
    Scene,
    bench_top_config,
    paper_config,
)

_ANGLES_DEG, _SNR_DB = (60, 115), 20
_LINE_OF_SIGHT = OneRing(spread_deg=0, taps=1, rays=1)


def _row(name: str, description: str, *scenes: Scene) -> Row:
    seeded = [replace(scene, seed=seed) for seed, scene in enumerate(scenes)]
    return Row(name, description, seeded, min_delivery=0.95)


def fault_rows() -> Iterator[Row]:
    """Unless said, two users at 60° and 115° on 8 antennas, at 20 dB."""
    fading = lab_scene(paper_config(2, 8), _ANGLES_DEG, snr_db=_SNR_DB)
    for dbc in (None, -18):
        senders = tuple(replace(sender, leak_dbc=dbc) for sender in fading.senders)
        leak = "no leak" if dbc is None else f"carriers leak at {dbc} dBc"
        scenes = [replace(fading, senders=senders)]
        # With no code, fades alone cost a fifth of the packets: the row without a leak shows it.
        yield Row(f"leak-fading@{dbc or 'none'}", f"{leak}; N = 64, no code", scenes, is_limit=True)
    leaky = replace(scenes[0], channel=_LINE_OF_SIGHT)
    yield _row("leak", f"{leak}; N = 64, no code, line of sight", leaky)
    pausing = tuple(replace(sender, activity=0.5) for sender in senders)
    yield _row("leak-pausing", "the same, also while silent", replace(leaky, senders=pausing))

    for prefix, config in (
        ("", bench_top_config(2, 8)),
        ("short-", paper_config(2, 8, user={"code": "conv"})),
    ):
        plain, waveform = lab_scene(config, _ANGLES_DEG, snr_db=_SNR_DB), config.waveform
        size = f"N = {waveform.fft_size}"
        for name, where, antennas in (("all", "all antennas", ()), ("one", "one radio", (2, 3))):
            for db in (-9, 9):
                scene = replace(plain, gain_step=GainStep(db, antennas))
                yield _row(f"{prefix}gain-{name}@{db}", f"{db:+} dB on {where}; {size}", scene)
        for name, where, at_samples in (
            ("training", "the training", (-waveform.block_samples, 0)),
            ("anywhere", "any two blocks", None),
        ):
            scene = replace(plain, bursts=(NoiseBurst(_SNR_DB + 20, at_samples=at_samples),))
            yield _row(f"{prefix}burst-{name}", f"20 dB over a user, on {where}; {size}", scene)

    guard = bench_top_config().waveform.guard_carriers
    for cfo in (9.4, guard):
        config = bench_top_config(2, 8, sync={"max_cfo": cfo})
        scene = lab_scene(config, _ANGLES_DEG, snr_db=_SNR_DB, cfo=(-cfo, cfo))
        yield _row(f"crystal@{cfo}", f"CFOs to ±{cfo} carriers", scene)
    moving = replace(lab_scene(), channel=OneRing(doppler_hz=1200))
    yield _row("moving", "Doppler spread of 1,200 Hz; 4 users, 16 antennas, 15 dB", moving)
