"""One run of the daemon over a recording, with every message kept."""

import tempfile
import tomllib
from pathlib import Path

import msgspec
from msgspec.structs import replace

from beamlock import Config, Status, parse_config
from beamlock.config.schema import Metrics
from beamlock.messaging.messages import Message
from beamlock_drivers.settings import SigmfSettings
from beamlock_tools.local_daemon import ANY_PORT, LocalDaemon, to_toml


def run_on_recording(recording: Path, config: Config, timeout_s: float) -> list[Message]:
    """The daemon's messages, in order. Raises RuntimeError unless it got through all of it."""
    with tempfile.TemporaryDirectory(prefix="beamlock-") as folder:
        # A subscriber may miss messages, and a daemon that awaits one outlives a killed caller.
        log = Path(folder, "results.jsonl")
        with LocalDaemon(_isolated(config, recording, log), timeout_s=timeout_s) as daemon:
            daemon.wait_for_end()
        lines = log.read_bytes()
    full_disk = RuntimeError(f"the daemon could not write all its results in {folder}: make room")
    try:
        messages: list[Message] = msgspec.json.Decoder(Message).decode_lines(lines)
    except msgspec.DecodeError:
        raise full_disk from None
    last = messages[-1] if messages else None
    if not isinstance(last, Status) or last.state != "ended" or last.log_errors:
        raise full_disk
    return messages


def _isolated(config: Config, recording: Path, log: Path) -> Config:
    """The set-up on this recording, with none of its own radios, ports, keys or output files."""
    path = str(recording.absolute())
    if isinstance(config.source, SigmfSettings):
        source = replace(config.source, path=path)
    else:
        source = SigmfSettings(path, swap_iq=config.source.swap_iq if config.source else False)
    publish = replace(
        config.publish,
        endpoint=ANY_PORT,
        wait_for_subscribers=0,
        log=str(log),
        secret_key=None,
        allowed_clients=(),
    )
    config = replace(config, source=source, publish=publish, metrics=Metrics())
    # The daemon would take relative paths from the temporary folder of its own file.
    return parse_config(tomllib.loads(to_toml(config)), folder=Path.cwd())
