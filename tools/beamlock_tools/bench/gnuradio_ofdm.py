"""Times GNU Radio's own OFDM receiver. A script for the Python that has GNU Radio, not ours.

Arguments: about how many seconds a run should last, and how many runs. It prints one JSON object.
"""

import json
import sys
import time
from importlib import import_module
from typing import Any

import numpy as np

# With its CRC a packet fills 40 blocks. Much longer ones overrun the transmitter's buffers.
FFT_SIZE, PREFIX, PACKET_BYTES, PACKETS = 64, 16, 476, 20
_GAP_SAMPLES = 2 * (FFT_SIZE + PREFIX)
_SNR_DB = 30
_MODEM = {"fft_len": FFT_SIZE, "cp_len": PREFIX, "packet_length_tag_key": "n", "bps_payload": 2}


def main(run_s: float, repeats: int) -> None:
    gr, blocks, digital = (import_module(f"gnuradio.{n}") for n in ("gr", "blocks", "digital"))

    def connected(*chain: Any) -> Any:
        graph = gr.top_block()
        graph.connect(*chain)
        return graph

    random = np.random.default_rng(0)
    payloads = random.integers(256, size=(PACKETS, PACKET_BYTES), dtype=np.uint8)
    air = blocks.vector_sink_c()
    tagger = blocks.stream_to_tagged_stream(gr.sizeof_char, 1, PACKET_BYTES, "n")
    data, transmitter = blocks.vector_source_b(payloads.ravel().tolist()), digital.ofdm_tx(**_MODEM)
    connected(data, tagger, transmitter, air).run()
    frames = np.array(air.data()).reshape(PACKETS, -1)
    signal = np.pad(frames / frames.std(), ((0, 0), (_GAP_SAMPLES, 0))).ravel()
    noise = random.normal(size=2 * signal.size).view(complex) * (10 ** (-_SNR_DB / 10) / 2) ** 0.5
    samples, sent = (signal + noise).tolist(), {payload.tobytes() for payload in payloads}

    def receive() -> dict[str, float]:
        # Counts are taken while it runs, which sets its start-up aside.
        source, sink = blocks.vector_source_c(samples, True), blocks.vector_sink_b()
        receiver = digital.ofdm_rx(**_MODEM)
        graph = connected(source, receiver, sink)
        graph.start()
        time.sleep(run_s / 4)
        began, first_sample = time.monotonic(), source.nitems_written(0)
        time.sleep(run_s)
        ended, last_sample = time.monotonic(), source.nitems_written(0)
        graph.stop()
        graph.wait()
        got = bytes(sink.data())
        packets = (got[at : at + PACKET_BYTES] for at in range(0, len(got), PACKET_BYTES))
        return {
            "samples": last_sample - first_sample,
            "seconds": ended - began,
            "delivered": sum(packet in sent for packet in packets),
            "sent": source.nitems_written(0) * PACKETS // len(samples),
        }

    best = max((receive() for _ in range(repeats)), key=lambda run: run["samples"] / run["seconds"])
    print(json.dumps(best | {"version": gr.version()}))


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
