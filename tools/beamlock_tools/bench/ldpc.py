"""The LDPC decoder by itself."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from beamlock.coding.ldpc import MAX_MESSAGE_BITS
from beamlock.coding.ldpc.decoder import Decoder
from beamlock.coding.ldpc.encoder import Encoder
from beamlock.coding.ldpc.graph import Graph, graph_for
from beamlock.dtypes import Bits, Floats
from beamlock_tools.bench.figures import Figure
from beamlock_tools.bench.session import Session

ITERATIONS = 5
BLOCKS = 16
SNRS_DB = {(1, 2): 3.0, (2, 3): 5.0, (8, 9): 8.0}
"""For each rate, an SNR of a coded bit at which five iterations are enough."""


def noisy_blocks(rate: tuple[int, int]) -> tuple[Graph, Bits, Floats]:
    """The largest code of that rate, [block, message bit], and their log-likelihood ratios."""
    graph = graph_for(MAX_MESSAGE_BITS, MAX_MESSAGE_BITS * rate[1] // rate[0])
    random, variance = np.random.default_rng(0), 10 ** (-SNRS_DB[rate] / 10)
    messages = random.integers(2, size=(BLOCKS, MAX_MESSAGE_BITS), dtype=np.uint8)
    signs = 2.0 * Encoder(graph)(messages) - 1
    llrs = 2 / variance * random.normal(signs, variance**0.5)
    return graph, messages, llrs.astype(np.float32).ravel()


def ldpc(session: Session) -> Iterator[Figure]:
    """message bits a second on one core, for base graph 1 and Z = 384, from floating-point soft
    bits to packed bytes"""
    for rate, snr_db in SNRS_DB.items():
        workload = f"rate {rate[0]}/{rate[1]}"
        session.say(f"LDPC at {workload}")
        graph, messages, llrs = noisy_blocks(rate)
        decode = partial(Decoder(graph), llrs, 1.0, BLOCKS)
        jobs = {
            f"{ITERATIONS} iterations": partial(decode, iterations=ITERATIONS, stop_early=False),
            "stopping early": decode,
        }
        seconds = session.best_seconds(list(jobs.values()))
        for (name, job), spent in zip(jobs.items(), seconds, strict=True):
            packets, _, made = job()
            wrong = (np.unpackbits(packets).reshape(BLOCKS, -1) != messages).any(axis=1).sum()
            note = (
                f"{wrong} of {BLOCKS} blocks wrong at {snr_db:g} dB, in {made / BLOCKS:.1f} passes"
            )
            details = {"block_errors": float(wrong), "iterations": made / BLOCKS}
            yield Figure(
                workload, name, messages.size / spent / 1e6, "Mbit/s", note, details=details
            )
