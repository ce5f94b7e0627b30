"""Two ways to put a scene through the receiver. Neither gives it anything but samples."""

import base64
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import beamlock
from beamlock import Frame, UserResult
from beamlock_tools.accuracy.score import Score, Scorer
from beamlock_tools.local_daemon import to_toml
from beamlock_tools.simulator import Scene, Simulation
from beamlock_tools.simulator.recording import write_recording

# The simulator's pieces begin where frames do, which the receiver must not be able to tell.
_CHUNK_SAMPLES = 4999


def receive_in_process(scene: Scene, score: Score) -> None:
    """Through `beamlock.Receiver`."""
    receiver, scorer = beamlock.Receiver(scene.config, symbols=True), Scorer(scene.config, score)
    held = np.zeros((0, scene.config.array.antennas), np.complex64)
    for piece in Simulation(scene):
        score.samples += len(piece.samples)
        if piece.frame:
            scorer.expect(piece.frame)
        held = np.concatenate([held, piece.samples])
        while len(held) >= _CHUNK_SAMPLES:
            scorer.take(receiver.feed(held[:_CHUNK_SAMPLES]))
            held = held[_CHUNK_SAMPLES:]
    scorer.take(receiver.feed(held))
    scorer.take(receiver.flush())
    scorer.finish()


def receive_by_command(scene: Scene, score: Score) -> None:
    """Through a SigMF recording and `beamlock decode`."""
    scorer = Scorer(scene.config, score)
    for piece in Simulation(scene):
        score.samples += len(piece.samples)
        if piece.frame:
            scorer.expect(piece.frame)
    with tempfile.TemporaryDirectory() as folder:
        config_path = Path(folder, "scene.toml")
        config_path.write_text(to_toml(scene.config))
        capture = write_recording(scene, Path(folder, "scene"))
        command = [sys.executable, "-m", "beamlock_tools", "decode", str(capture)]
        command += ["--config", str(config_path), "--json", "--symbols"]
        command += ["--channels"] * scene.config.publish.channels
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"beamlock decode failed: {done.stderr.strip()}")
    scorer.take(_frames(done.stdout.splitlines()))
    scorer.finish()


def _frames(lines: Iterable[str]) -> Iterator[Frame]:
    """Put the messages of each frame together again."""
    messages = [json.loads(line) for line in lines]
    frames: dict[int, dict[int, UserResult]] = {}
    shared = ("user", "cfo", "training_cfo", "doa_deg", "spread_deg", "snr_db", "sinr_db", "evm")
    for message in messages:
        if message["type"] == "telemetry":
            fields = {name: message[name] for name in shared}
            users = frames.setdefault(message["sample"], {})
            users[message["user"]] = UserResult(**fields, sequence=None, payload=None)
    for message in messages:
        if message["type"] in ("data", "symbols", "channel"):
            users, user = frames[message["sample"]], message["user"]
            part = base64.b64decode(message["payload"])
            if message["type"] == "data":
                users[user] = replace(users[user], sequence=message["sequence"], payload=part)
            elif message["type"] == "channel":
                channel = np.frombuffer(part, "<c8").reshape(message["carriers"], -1)
                users[user] = replace(users[user], channel=channel)
            else:
                users[user] = replace(users[user], symbols=np.frombuffer(part, "<c8"))
    for sample, users in frames.items():
        yield Frame(sample=sample, users=tuple(users.values()))
