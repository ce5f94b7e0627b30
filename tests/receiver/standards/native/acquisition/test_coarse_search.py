"""The guess at a full band's next frame: it is right, and changes nothing that is found."""

import numpy as np
import pytest

from beamlock.deferred import Deferred
from beamlock.standards.native.acquisition import finder
from beamlock.standards.native.acquisition.coarse_search import CoarseSearch
from beamlock.standards.native.layout import Layout
from beamlock_tools.simulator import Scene, Simulation, bench_top_config, senders_for

SECTION_INSTANTS = 1024


def back_to_back(config, sending=4, seed=0):
    senders = senders_for(config, snr_db=10)[:sending]
    scene = Scene(config, senders, frames=16, motion="redraw", gap_samples=0, seed=seed)
    samples, truths = Simulation(scene).capture()
    return samples, sorted({truth.start for truth in truths})


@pytest.mark.parametrize("antennas", [16, 40])
def test_it_points_at_the_training_block_from_anywhere_before_it(antennas):
    config = bench_top_config(4, antennas)
    waveform, (samples, starts) = config.waveform, back_to_back(config)
    coarse_search = CoarseSearch(config, Layout(waveform), SECTION_INSTANTS)
    narrow = Deferred(
        lambda at, count: samples[at.start : at.stop, :count].copy(), range(len(samples))
    )
    count = waveform.frame_samples - 2 * config.taps
    leads = np.linspace(config.taps, count - config.taps, len(starts) - 1, dtype=int)
    for start, lead in zip(starts[1:], leads, strict=True):
        training = start + waveform.cyclic_prefix
        guess = coarse_search(samples, training - lead, count)
        assert abs(guess - training) < config.taps
        assert coarse_search(narrow, training - lead, count) == guess


@pytest.mark.parametrize("overlaps", [False, True])
@pytest.mark.parametrize("sending", [2, 4])
def test_the_same_frames_are_found_without_it(monkeypatch, overlaps, sending):
    config = bench_top_config(4, 16)
    samples, starts = back_to_back(config, sending, seed=sending)

    def users_by_frame():
        find = finder.FrameFinder(config, overlaps=overlaps)
        frames = {}
        for first in range(0, len(samples), find.stretch_samples):
            for found in find.find(samples, 0, first, first + find.stretch_samples):
                near = [start for start in starts if abs(start - found.start) < config.taps]
                if found.is_proven:
                    frames[near[0] if near else found.start] = sorted(found.users)
        return frames

    everything = {start: list(range(sending)) for start in starts}
    assert users_by_frame() == everything
    monkeypatch.setattr(finder, "LEAST_ANTENNAS", 17)
    assert users_by_frame() == everything
