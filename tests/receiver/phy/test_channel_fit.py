import numpy as np
import pytest

from beamlock.phy.channel_fit import ChannelFit, Guesses, _correlate, _subtract
from beamlock.phy.grid import ResourceGrid, regular_starts
from beamlock_tools.accuracy import select_rows
from beamlock_tools.accuracy.measure import measure
from beamlock_tools.simulator.channels import complex_normal
from support.twins import twin_of


@twin_of(_correlate, _subtract)
@pytest.mark.parametrize("antennas", [1, 19])
def test_the_fit_is_the_least_squares_solution(antennas):
    rng, size, count = np.random.default_rng(3), 32, 9
    carriers, cfos = np.arange(-13, 14), np.array([0.3, -1.2])
    basis = np.linalg.qr(np.exp(-2j * np.pi * np.outer(carriers, range(4)) / size))[0]
    sent = complex_normal(rng, (2, count, carriers.size))
    instants = np.arange(size)
    turns = np.exp(2j * np.pi * np.outer(cfos, instants - (size - 1) / 2) / size)
    waves = np.exp(2j * np.pi * np.outer(instants, carriers) / size) / np.sqrt(carriers.size)
    design = np.einsum("kn,ns,kbs,sd->bnkd", turns, waves, sent, basis).reshape(count * size, -1)
    design = np.column_stack([design, np.ones(count * size)])
    received = design @ complex_normal(rng, (9, antennas))
    received += complex_normal(rng, received.shape, 1e-4)
    solution = np.linalg.lstsq(design, received)[0]

    blocks, certain = received.reshape(count, size, antennas), np.zeros((2, carriers.size), "f")
    grid = ResourceGrid(size, 0, carriers, regular_starts(count, size, 0), 4)
    fit = ChannelFit(grid, blocks, [basis.astype("F")] * 2, Guesses(sent, certain, cfos)).converge()
    assert fit.channels == pytest.approx(basis @ solution[:8].reshape(2, 4, -1), abs=2e-3)
    assert fit.dc == pytest.approx(solution[8], abs=2e-3)
    assert fit.noise_power == pytest.approx(1e-4, rel=0.2)


@pytest.mark.parametrize("name", ["one-ring", "measured", "ray-traced"])
def test_published_channels_are_the_true_ones(request, name):
    data = None if name == "one-ring" else request.getfixturevalue("shared") / "data"
    [row] = select_rows([f"estimate-{name}"], data)["estimates"]
    outcome = measure(row, frames=3, by_command=name == "one-ring")
    assert len(outcome.score.channel_errors_db) == 12
    assert outcome.misses == []
