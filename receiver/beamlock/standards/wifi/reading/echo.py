"""A frame as it arrived, rebuilt from its decisions, so that it can be taken out of the air."""

import itertools
import math

import numpy as np

from beamlock.dtypes import Samples
from beamlock.phy.spatial.canceller import fit_echo
from beamlock.standards.wifi.air import Air, Echo
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    HT_TRAINING_AT,
    LONG_TRAINING_AT,
    SYMBOL_SAMPLES,
)
from beamlock.standards.wifi.ppdu.encoding import frame_samples, signal_spectra
from beamlock.standards.wifi.reading.payload import Reading

# A filter covers the guard, with room on both sides for the ringing of fractional delays.
_TAPS, _LEAD_TAPS = 30, 8
# Each piece has its own filter, which follows the clock: 50 ppm are 0.1 samples in one.
_PIECE_SAMPLES = 2048


def echo_of(air: Air, reading: Reading) -> Echo:
    header, lock, turns = reading.header, reading.preamble.lock, reading.tracked.turns
    signal = frame_samples(header, signal_spectra(*reading.preamble.fields), reading.sent)
    centres = header.bodies()[: len(turns)] + FFT_SIZE // 2
    middle = turns[:, FFT_SIZE // 2]
    phases = np.unwrap(np.angle(middle).astype(np.float64))
    delays = -np.angle(turns[:, FFT_SIZE // 2 + 1] * middle.conj()) * FFT_SIZE / math.tau
    instants = np.arange(signal.size)
    # The tracker's phase starts from zero at the training, and its rate holds before that.
    trained = reading.preamble.time + FFT_SIZE // 2
    rate = (reading.cfo - lock.cfo) * math.tau / FFT_SIZE
    radians = np.interp(instants, [0, trained, *centres], [-rate * trained, 0, *phases])
    radians += lock.cfo * math.tau / FFT_SIZE * instants
    signal = (signal * np.exp(1j * radians)).astype(np.complex64)

    # An HT frame's sender may change its steering after the legacy part.
    edges = (
        [-_LEAD_TAPS] if header.mode.mcs is None else [-_LEAD_TAPS, HT_TRAINING_AT - SYMBOL_SAMPLES]
    )
    first, stop = edges.pop(), signal.size + _TAPS - _LEAD_TAPS
    pieces = max(round((stop - first) / _PIECE_SAMPLES), 1)
    edges += np.linspace(first, stop, pieces + 1).astype(int).tolist()
    room = _TAPS + LONG_TRAINING_AT
    padded: Samples = np.pad(signal, room)
    window = np.nan_to_num(
        air.read(lock.sample - _LEAD_TAPS, stop + _LEAD_TAPS), posinf=0, neginf=0
    )
    echo = np.empty_like(window)
    for low, high in itertools.pairwise(edges):
        newest = room + _LEAD_TAPS - round(float(np.interp((low + high) / 2, centres, delays)))
        # The filter starts empty, so it is run up on the samples before the piece.
        start = max(low - _TAPS, -_LEAD_TAPS)
        part = padded[newest + start : newest + high]
        echo[low + _LEAD_TAPS : high + _LEAD_TAPS] = fit_echo(
            window[start + _LEAD_TAPS : high + _LEAD_TAPS], part, _TAPS
        )[low - start :]
    return Echo(lock.sample - _LEAD_TAPS, echo)
