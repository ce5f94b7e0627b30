"""Legal configurations far from the usual two, with strong users who are well apart."""

import numpy as np
import pytest

from beamlock import parse_config
from beamlock_tools.accuracy.receive import receive_in_process
from beamlock_tools.accuracy.score import Score
from beamlock_tools.simulator import Frontend, OneRing, Scene, Sender


def random_scene(seed):
    """The order of the draws gives each seed its meaning: add new ones at the end."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    fft_size = one_of(32, 64, 64, 128, 256, 512, 1024)
    prefix = max(4, fft_size // one_of(4, 8, 16))
    guard = one_of(0, fft_size // 10, fft_size // 10)
    antennas = one_of(2, 4, 8, 12, 16, 32, 64, 100)
    sending = int(rng.integers(1, min(6, max(antennas // 4, 1)) + 1))
    max_cfo = one_of(0.5, 0.5, 2, 4)
    taps = int(rng.integers(1, min(prefix, 10) + 1))
    ids = rng.choice(500, sending + 1, replace=False).tolist()
    waveform = {"sample_rate_hz": 1e6, "fft_size": fft_size, "cyclic_prefix": prefix}
    waveform |= {"guard_carriers": guard, "dc_null": bool(guard)}
    waveform |= {"pilot_spacing": one_of(0, 8, 13), "data_blocks": one_of(4, 13, 30)}
    array = {"antennas": antennas, "geometry": one_of("ula", "ula", "unknown")}
    users = [
        {"id": user, "modulation": one_of("qpsk", "16qam", "64qam"), "code": "conv"}
        for user in ids[: sending + one_of(0, 1)]
    ]
    tables = {"waveform": waveform, "array": array, "users": users, "sync": {"max_cfo": max_cfo}}
    room = prefix + 1 - taps
    angles_deg = np.degrees(np.arccos(np.linspace(-0.8, 0.8, sending))).tolist()
    senders = tuple(
        Sender(
            user,
            angle_deg,
            snr_db=one_of((22, 30), (25, 45), 25),
            cfo=(-0.9 * max_cfo, 0.9 * max_cfo),
            delay_samples=(0, 0.6 * room) if guard and room > 3 else 0,
            activity=one_of(1, 0.6),
        )
        for user, angle_deg in zip(ids[:sending], angles_deg, strict=True)
    )
    return Scene(
        parse_config(tables),
        senders,
        OneRing(one_of(0, 2, 5), taps),
        frames=6,
        motion="redraw",
        gap_samples=one_of(0, (0, 20), (0, 2000)),
        lead_samples=one_of(0, 3, 500),
        tail_samples=one_of(0, 100),
        frontend=Frontend(
            dc_db=one_of(None, 10) if guard else None, phase_spread_deg=one_of(0, 180)
        ),
        seed=seed,
    )


# Each of these once failed: 85 and 71 by phantom users behind a long prefix, 49 by an unheard one
# at N = 32.
@pytest.mark.parametrize("seed", [11, 24, 49, 71, 85, 94, 185, 246, 251])
def test_every_packet_arrives_and_nobody_is_made_up(seed):
    score = Score()
    receive_in_process(random_scene(seed), score)
    assert score.delivered == score.packets > 0, score.notes
    assert score.phantoms == 0, score.notes
