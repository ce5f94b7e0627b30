"""Real frames from RENEW's Iris radios, through the joint receiver's stages."""

import sys
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from beamlock import stages

# 802.11a's carriers, long training symbol and pilots.
GRID = stages.Grid(fft_size=64, cyclic_prefix=16, carriers=[*range(-26, 0), *range(1, 27)])
TRAINING = np.where(
    np.array([*"++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"]) == "+", 1, -1
)
PILOTS = np.array([{7: 1, 21: 1, -21: -1, -7: 1}.get(carrier, 0) for carrier in GRID.carriers])
PADDING = 166  # samples that a recording holds beside its frame
EARLY = 6  # samples: a block begins this far before the strongest path, inside its prefix


def evms_db(path, users, modulation):
    """Each user's EVM before and after six refits."""
    [samples] = [array for name, array in loadmat(path).items() if name.startswith("rx_vec")]
    samples = samples if samples.shape[0] > samples.shape[1] else samples.T

    # Each user in turn sends 2.5 training symbols, and then all send data.
    spectrum = np.zeros(64)
    spectrum[list(GRID.carriers)] = TRAINING
    match = sum(abs(np.correlate(row, np.fft.ifft(spectrum))) ** 2 for row in samples[:600].T)
    offsets = (160 * np.arange(users)[:, None] + [0, 64]).ravel()
    first = np.argmax([np.log(match[at + offsets]).sum() for at in range(200)]) - EARLY
    trainings = samples[first + offsets[:, None] + np.arange(64)].reshape(users, 2, 64, -1)
    data = samples[first + 160 * users - 32 :][: len(samples) - PADDING - 160 * users]
    blocks = data.reshape(-1, 80, samples.shape[1])[:, 16:]

    each = [stages.estimate(GRID, own.mean(axis=0), [TRAINING], max_cfo=0) for own in trainings]
    cfos, channels, noise_powers, _ = zip(*each, strict=True)
    estimate = stages.Estimate(
        np.concatenate(cfos), np.concatenate(channels), 2 * max(noise_powers)
    )

    evms = []
    for _ in range(7):
        tracked = stages.track(GRID, stages.detect(GRID, blocks, estimate), modulation, PILOTS)
        estimate = stages.refit(GRID, blocks, tracked)
        evms.append(20 * np.log10(tracked.evm))
    return evms[0], evms[-1]


if __name__ == "__main__":
    for path in sorted(Path(sys.argv[1]).glob("*.mat")):
        users = 1 if "simo" in path.name else 2
        before, after = evms_db(path, users, "qpsk" if "08_02" in path.name else "16qam")
        print(f"{path.stem:20} {before.round(1)} dB, after refits {after.round(1)} dB")
