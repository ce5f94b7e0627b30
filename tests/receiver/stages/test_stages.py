"""The public stages, on frames that are not beamlock's waveform."""

import runpy

import numpy as np
import pytest

from beamlock import stages
from support.manual import ROOT

# Lopsided, with a hole, and not in ascending order.
GRID = stages.Grid(128, 12, [*range(3, 55), *range(-40, 0)], taps=6)
CFOS = np.array([0.31, -0.22, 0.0])
NOISE_POWER = 2e-2  # enough to show above the −45 dB that the delay basis leaves out

# Each user's EVM by zero-forcing on the training, and after six refits, from the data's README.
RENEW_DB = {
    "rx_mimo_data_08_02": ([-20.3, -15.4], [-24.1, -17.9]),
    "mimo_60_145_try_2": ([-12.6, -11.9], [-14.0, -13.5]),
    "mimo_60_145_try_3": ([-13.6, -15.2], [-15.1, -16.7]),
    "mimo_60_145_try_4": ([-13.9, -13.8], [-15.3, -15.2]),
    "mimo_60_145_try_5": ([-14.0, -14.3], [-15.3, -15.5]),
    "simo_103_180_145": ([-21.4], [-22.5]),
    "simo_189_24_145": ([-18.9], [-21.4]),
    "simo_24_32_145": ([-20.2], [-22.7]),
}


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def frame(level):
    """Two users send and a third is silent. Returns blocks, symbols and channels."""
    rng, carriers = np.random.default_rng(5), np.array(GRID.carriers)
    sent = rng.choice([-3, -1, 1, 3], (3, 21, carriers.size, 2)) @ [1, 1j] / np.sqrt(10)
    sent[:, 0] = 2 * np.exp(2j * np.pi * rng.random((3, carriers.size)))
    channels = np.exp(-2j * np.pi * np.outer(carriers, [0.5, 2, 4.3]) / 128) @ gaussian(
        rng, 3, 3, 6
    )
    channels[2] = 0
    instants = np.arange(128)
    turns = np.exp(
        2j * np.pi * CFOS[:, None, None] * (140 * np.arange(21)[:, None] + instants - 63.5) / 128
    )
    waves = np.exp(2j * np.pi * np.outer(instants, carriers) / 128) / np.sqrt(carriers.size)
    blocks = np.einsum("kbn,ns,kbs,ksm->bnm", turns, waves, sent, channels, optimize=True)
    return (
        level * (blocks + gaussian(rng, *blocks.shape) * NOISE_POWER**0.5),
        sent,
        level * channels,
    )


def error_db(found, true):
    return 20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true))


@pytest.mark.parametrize("level", [1e-4, 3e3])
def test_the_four_stages_recover_what_was_sent(level):
    blocks, sent, channels = frame(level)
    first = stages.estimate(GRID, blocks[0], sent[:, 0])
    assert first.cfos == pytest.approx(CFOS, abs=5e-3)
    assert error_db(first.channels, channels) < -33
    assert not first.channels[2].any()
    assert 0.5 < first.noise_power / (NOISE_POWER * level**2) < 2

    tracked = stages.track(GRID, stages.detect(GRID, blocks[1:], first), "16qam")
    assert error_db(tracked.symbols[:2], sent[:2, 1:]) < -23
    assert tracked.cfos == pytest.approx(CFOS, abs=1e-4)
    assert np.isnan(tracked.evm[2])

    second = stages.refit(GRID, blocks[1:], tracked)
    assert error_db(second.channels, channels) < error_db(first.channels, channels) - 3
    assert second.noise_power == pytest.approx(NOISE_POWER * level**2, rel=0.1)
    detection = stages.detect(GRID, blocks[1:], second)
    errors = stages.track(GRID, detection, "16qam").symbols[:2] - sent[:2, 1:]
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(
        detection.noise_variances[:2].mean(), rel=0.3
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda b, s: stages.Grid(100, 9, [1, 2]), "power of two"),
        (lambda b, s: stages.Grid(64, 9, [1, 40]), "signed, from -32 to 31"),
        (lambda b, s: stages.estimate(GRID, b[0].T, s[:, 0]), r"\[instant=128, antenna\]"),
        (lambda b, s: stages.estimate(GRID, b[0], s[0, 0]), r"\[user, carrier=92\]"),
        (lambda b, s: stages.estimate(GRID, b[0] * np.nan, s[:, 0]), "NaN"),
        (
            lambda b, s: stages.detect(GRID, b[1:], stages.Estimate([0], s[:1, :6].mT[..., :5], 1)),
            "antenna=6",
        ),
        (lambda b, s: stages.track(GRID, stages.Detection(s, abs(s[:, 0]), CFOS), "8psk"), "16qam"),
        (
            lambda b, s: stages.track(GRID, stages.Detection(s, abs(s[:, 0, :9]), CFOS), "qpsk"),
            "noise_variances",
        ),
    ],
)
def test_wrong_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(*frame(1)[:2])


@pytest.mark.parametrize("name", RENEW_DB)
def test_real_recordings_do_as_well_as_zero_forcing(shared, name):
    evms_db = runpy.run_path(ROOT / "docs/examples/renew.py")["evms_db"]
    plain, refitted = np.array(RENEW_DB[name])
    modulation = "qpsk" if "08_02" in name else "16qam"
    before, after = evms_db(shared / f"data/renew/{name}.mat", plain.size, modulation)
    assert (before <= plain).all()
    assert (after <= refitted + 0.5).all()
