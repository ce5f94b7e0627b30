"""802.11 among strangers, tones and damage: what must not depend on what, and what it may cost."""

from collections import Counter
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest

from beamlock import Receiver
from beamlock.standards.standard import Options
from beamlock.standards.wifi.standard import WifiStandard
from beamlock_tools.simulator import Bluetooth, OneRing, Scene, Sender, Simulation, Tone
from beamlock_tools.simulator.wifi import wifi_config

SLOW = {"rate_mbps": 12, "length_bytes": 250}


def scene_of(antennas, *senders, users=1, frames=4, **more):
    more = {"gap_samples": (3000, 4000), "motion": "redraw", **more}
    return Scene(wifi_config(users, antennas), senders, OneRing(taps=6), frames, **more)


@cache
def crowded(antennas):
    """Collisions, a stranger, Bluetooth and DC, over the border of two stretches."""
    senders = (
        Sender(1, 60, (8, 25), (-0.4, 0.4)),
        Sender(2, 120, (10, 25), (-0.4, 0.4), offset_samples=(100, 3000), **SLOW),
        Sender(77, 90, (5, 25), offset_samples=(100, 4000)),
    )
    bluetooth = (Bluetooth(12, duration_us=(20, 150)),)
    scene = scene_of(antennas, *senders, users=2, frames=9, bluetooth=bluetooth, seed=antennas)
    samples = Simulation(replace(scene, gap_samples=(4000, 9000))).capture()[0]
    return scene.config, samples + np.complex64(2 * samples[:150].std())


def receive(config, samples, **options):
    return WifiStandard(config).receive(samples, 0, 0, 1 << 17, Options(**options))


def tries(frames):
    return sum((Counter({k: n for k, (n, _) in f.remedies.items()}) for f in frames), Counter())


def passed(frames):
    return sum(user.crc_ok for frame in frames for user in frame.users)


@pytest.mark.parametrize(("antennas", "chunk"), [(1, 2500), (2, 7001), (4, 30_000)])
def test_chunk_sizes_change_no_result_and_not_the_order(antennas, chunk):
    config, samples = crowded(antennas)
    receiver = Receiver(config)
    whole = receiver.decode(samples)
    parts = (samples[at : at + chunk] for at in range(0, len(samples), chunk))
    early = [frame for part in parts for frame in receiver.feed(part)]
    assert early + receiver.flush() == whole
    assert [frame.sample for frame in whole] == sorted(frame.sample for frame in whole)
    assert len(early) > 5
    assert tries(whole).total() > 10


def test_no_sample_after_settled_changes_a_frame_or_adds_an_earlier_one():
    (config, samples), spans = crowded(2), []
    whole = receive(config, samples, admit=lambda span: not spans.append(span))
    ends = sorted({span.settled for span in spans if span.settled < 60_000})
    assert len(ends) > 2
    for end in ends:
        last = max(span.sample for span in spans if span.settled <= end) + 16
        for tail in (samples[:0], 100 * samples[::-1]):
            other = receive(config, np.vstack([samples[:end], tail]))
            assert [f for f in other if f.sample <= last] == [f for f in whole if f.sample <= last]


def test_a_refused_frame_changes_no_other_unless_it_is_all_that_shows_of_its_burst():
    (config, samples), shown = crowded(4), []
    whole = receive(config, samples)
    receive(config, samples, admit=lambda span: not shown.append(span), may_retry=lambda: False)
    company = Counter(span.settled for span in shown)
    assert {1, 2} <= set(company.values())
    for refused in shown[:8]:
        rest = receive(config, samples, admit=lambda span, r=refused: span.sample != r.sample)
        gone = [frame.sample for frame in whole if frame not in rest]
        assert len(rest) + len(gone) == len(whole)
        assert sum(abs(sample - refused.sample) <= 16 for sample in gone) == 1
        others = [span for span in shown if span is not refused]
        assert all(abs(sample - span.sample) > 16 for sample in gone for span in others)
        assert len(gone) == 1 or company[refused.settled] == 1


@pytest.mark.parametrize("wild", [1e30, 1e11, 3e38, np.nan, np.inf])
@pytest.mark.parametrize("tones", [(), (Tone(4, 20, doa_deg=110),)])
def test_a_wild_sample_costs_at_most_its_frame(wild, tones):
    scene = scene_of(4, Sender(1, 60, 25, **SLOW), frames=3, gap_samples=900, tones=tones)
    samples, truths = Simulation(scene).capture()
    receiver, starts = Receiver(scene.config), [truth.users[0].start for truth in truths]
    for offset in (-4700, -400, -100, 20, 150, 200, 290, 350, 450, 2000, 3830):
        damaged = samples.copy()
        damaged[starts[1] + offset, 2] = wild
        frames = [frame for frame in receiver.decode(damaged) if passed([frame])]
        lost = [start for start in starts if all(abs(f.sample - start) > 16 for f in frames)]
        assert lost in ([], [starts[offset > -1000]]), offset


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("carrier", [4, -8, 19.2])
def test_a_steady_tone_costs_no_packet_and_hardly_a_further_attempt(antennas, carrier):
    scene = scene_of(antennas, Sender(1, 60, 25, **SLOW), tones=(Tone(carrier, 15, doa_deg=110),))
    frames = Receiver(scene.config).decode(Simulation(scene).capture()[0])
    assert passed(frames) == len(frames) == 4
    assert tries(frames).total() <= 1


def test_loud_bluetooth_is_taken_for_no_frame():
    scene = scene_of(2, Sender(1, 60, 25, **SLOW), bluetooth=(Bluetooth(35, 110),))
    frames = Receiver(scene.config).decode(Simulation(scene).capture()[0])
    assert passed(frames) == len(frames) == 4
    assert tries(frames).total() <= 8


def test_a_stranger_who_begins_during_the_only_users_frame_is_not_mended():
    hopeless = Sender(77, 120, 12, offset_samples=(600, 3000), rate_mbps=54, length_bytes=1000)
    scene = scene_of(4, Sender(1, 60, 25, **SLOW), hopeless)
    samples = Simulation(scene).capture()[0]
    alone, beside_another = (Receiver(wifi_config(n, 4)).decode(samples) for n in (1, 2))
    assert passed(alone) == passed(beside_another) == 4
    assert tries(alone)["overlap_refit"] == 0 < tries(beside_another)["overlap_refit"]


def test_effort_and_the_callers_refusal_stop_the_remedies_and_only_the_second_counts():
    config, samples = crowded(2)
    lazy = msgspec.structs.replace(config, sync=msgspec.structs.replace(config.sync, effort=0))
    none, refused = receive(lazy, samples), receive(config, samples, may_retry=lambda: False)
    assert not tries(none)
    assert not tries(refused)
    assert 0 < passed(none) == passed(refused) < passed(receive(config, samples))
    assert not any(frame.retries_skipped for frame in none)
    assert any(frame.retries_skipped for frame in refused)
