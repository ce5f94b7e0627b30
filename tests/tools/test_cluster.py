"""`decode --cluster`, with a real Dask scheduler and worker processes on loopback."""

import json
import os
import signal
import threading

import pytest

from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_tools.local_daemon import to_toml
from support.service import ANTENNAS, decode_here, small_capture, small_config, wait_until
from support.setups import SETUPS

distributed = pytest.importorskip("distributed")


def test_a_cluster_that_loses_a_worker_gives_the_local_runs_packets(tmp_path):
    samples, _ = small_capture(frames=100, gap_samples=0, lead_samples=0)
    with SigmfWriter(tmp_path / "long", channels=ANTENNAS, sample_rate_hz=1e6) as writer:
        writer.write(samples)  # Its frames start right on the seams between pieces.
        writer.write(samples[:20_000], first_sample=10**9)
        writer.write(small_capture(frames=100)[0], first_sample=10**10)
        weak = SETUPS["aligned"]
        writer.write(weak.capture(weak.marginal_db)[0], first_sample=10**11)
    (tmp_path / "a.toml").write_text(to_toml(small_config()))
    arguments = (writer.meta_path, "--config", tmp_path / "a.toml", "--json")
    local = [json.loads(line) for line in decode_here(*arguments).splitlines()]
    killed = []
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids = client.run(os.getpid)

        def kill_a_busy_worker():
            busy = wait_until(lambda: [name for name, keys in client.processing().items() if keys])
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        printed = decode_here(*arguments, "--cluster", cluster.scheduler_address)
        killer.join()
    assert killed
    remote = [json.loads(line) for line in printed.splitlines()]

    def packets(lines):
        keys = ("seq", "frame", "user", "sequence", "payload")
        return [[line[key] for key in keys] for line in lines if line["type"] == "data"]

    assert packets(remote) == packets(local)
    assert len(packets(x for x in local if x.get("sample", 0) < 10**11)) == 2 * (100 + 54 + 100)
    assert remote[-1]["remedies"] == local[-1]["remedies"] != {}
    for counter in ("state", "samples", "samples_lost", "gaps", "frames", "frames_cut", "packets"):
        assert remote[-1][counter] == local[-1][counter]
    assert remote[-1]["seconds"]["decode"] > 0
    assert any(line["load"] > 0 for line in remote if line["type"] == "status")
