"""An 802.11 set-up, and any signals as an array receives them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock.standards.wifi.description import DESCRIPTION
from beamlock_tools.simulator.channels import ChannelModel, Place, complex_normal, phasors
from beamlock_tools.simulator.delay import delay_filters, resample
from beamlock_tools.simulator.presets import example_config


def wifi_config(users: int = 1, antennas: int = 4, **tables: dict[str, Any]) -> Config:
    """Users 1, 2, … with made-up addresses; or with `users` = 0, user 0 for any sender."""
    return example_config(DESCRIPTION, users, antennas, **tables)


@dataclass(frozen=True)
class Transmission:
    """A signal of mean power 1, which may be a recorded one, and how it is to arrive."""

    start: int
    signal: Samples
    doa_deg: float = 90.0
    snr_db: float = 20.0
    cfo: float = 0.0
    clock_ppm: float = 0.0


def on_air(
    config: Config,
    transmissions: Sequence[Transmission],
    channel: ChannelModel,
    seed: int | Sequence[int],
    tail_samples: int = 500,
) -> Samples:
    """[instant, antenna], in noise of power 1. Each transmission gets a channel of its own."""
    rng = np.random.default_rng(seed)
    end = max(each.start + each.signal.size for each in transmissions) + tail_samples
    samples = complex_normal(rng, (end, config.array.antennas))
    for index, each in enumerate(transmissions):
        paths = channel.draw(rng, config, Place(index, each.doa_deg, config.taps - 1))
        first_tap, filters = delay_filters(paths.delay_samples)
        taps = filters @ paths.gains.sum(axis=0) * 10 ** (each.snr_db / 20)
        signal = resample(each.signal, each.clock_ppm) if each.clock_ppm else each.signal
        step = math.tau * each.cfo / config.waveform.fft_size
        turns = phasors(step * np.arange(signal.size, dtype=np.float64))
        signal = np.pad(np.multiply(signal, turns), len(taps) - 1)
        arrived = sliding_window_view(signal, len(taps))[:, ::-1].copy() @ taps
        first = each.start + first_tap
        there = samples[max(first, 0) : first + len(arrived)]
        there += arrived[max(-first, 0) :][: len(there)]
    return samples
