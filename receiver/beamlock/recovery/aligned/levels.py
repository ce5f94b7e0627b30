"""Where in a frame the power changes. Without a fault, every block is as loud as the others."""

import numpy as np

from beamlock.dtypes import Doubles, Samples

# In standard deviations. Chance passes it in about one frame in a thousand on 128 antennas.
_CHANGE_Z = 5.0
# An echoing channel leaves about this share of the active carriers as independent samples.
_INDEPENDENT_SHARE = 0.5
# A second edge must raise the log likelihood by this much on each antenna, and on at least four.
_EDGE_NATS, _LEAST_ANTENNAS = 8.0, 4
# Fewer samples than this tell no level.
_SHORTEST_SAMPLES = 4
_TINY = 1e-30


def level_changes(blocks: Samples, carriers: int) -> bool:
    """Whether any antenna's power differs between the early and the late `blocks`.

    `blocks` is [block, instant, antenna]. This is the cumulative sum test for a change of mean.
    """
    parts = blocks.view(np.float32)
    squares = np.einsum("bnm,bnm->bm", parts, parts)
    energies = np.cumsum(squares[:, ::2] + squares[:, 1::2], axis=0)
    count = len(blocks)
    early = np.arange(1, count)[:, None]
    excess = count * energies[:-1] / (energies[-1] + _TINY) - early * (energies[-1] > 0)
    variances = early * (count - early) / (count * _INDEPENDENT_SHARE * carriers)
    return bool((excess**2 > _CHANGE_Z**2 * variances).any())


def likeliest_span(frame: Samples) -> slice:
    """The likeliest span of `frame[instant, antenna]` to have another power than the rest."""
    energies = np.zeros((len(frame) + 1, frame.shape[1]))
    np.cumsum(frame.real**2 + frame.imag**2, axis=0, dtype=np.float64, out=energies[1:])
    first, one_edge = _other_edge(energies, len(frame))
    second, _ = _other_edge(energies, first)
    third, two_edges = _other_edge(energies, second)
    if two_edges < one_edge + _EDGE_NATS * max(frame.shape[1], _LEAST_ANTENNAS):
        return slice(first, len(frame))
    return slice(min(second, third), max(second, third))


def _other_edge(energies: Doubles, edge: int) -> tuple[int, float]:
    """The edge that with `edge` best parts two Gaussian levels, and its log likelihood.

    `energies[instant, antenna]` is the running sum of the power.
    """
    total = len(energies) - 1
    lengths = np.abs(np.arange(total + 1) - edge)
    usable = np.flatnonzero(np.minimum(lengths, total - lengths) >= _SHORTEST_SAMPLES)
    inside, lengths = np.abs(energies[usable] - energies[edge]), lengths[usable]
    likelihood = np.zeros(usable.size)
    for energy, length in ((inside, lengths), (energies[-1] - inside, total - lengths)):
        likelihood -= length * np.log(np.maximum(energy / length[:, None], _TINY)).sum(axis=1)
    best = likelihood.argmax()
    return int(usable[best]), float(likelihood[best])
