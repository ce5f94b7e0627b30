"""The manual's code blocks, and a folder in which to run them.

A comment on the line before a fence changes how it is treated:
`<!-- test: skip REASON -->` only checks its syntax and flags, and
`<!-- test: output -->` says that the block before it printed these lines.
"""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_FENCE = re.compile(
    r"^(?:<!-- test: (?P<mark>\w+).*-->\n)?(?P<indent> *)```(?P<language>\w*)\n"
    r"(?P<text>(?s:.*?))^(?P=indent)```",
    re.MULTILINE,
)
_PORT = re.compile(r"(127\.0\.0\.1:|--port[ =]|port = )(55\d\d|[89]\d\d\d)\b")
_PATIENCE_S = 240


@dataclass(frozen=True)
class Block:
    line: int
    language: str
    mark: str | None
    text: str


def blocks_of(text):
    return [
        Block(
            text.count("\n", 0, found.start("language")) + 1,
            {"bash": "sh", "shell": "sh"}.get(found["language"], found["language"]),
            found["mark"],
            re.sub(rf"(?m)^{found['indent']}", "", found["text"]),
        )
        for found in _FENCE.finditer(text)
    ]


def without_blocks(text):
    return _FENCE.sub("", text)


class Desk:
    """An empty folder with the example files, in which well-known ports are free ones."""

    def __init__(self, folder, blocks):
        self._folder = folder
        shutil.copytree(ROOT / "config", folder / "config")
        shutil.copytree(ROOT / "docs/examples", folder / "docs/examples")
        files = [path for path in folder.rglob("*") if path.suffix in (".toml", ".py")]
        texts = [block.text for block in blocks] + [path.read_text() for path in files]
        with ExitStack() as probes:
            self._ports = {
                port: probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                for port in {port for text in texts for _, port in _PORT.findall(text)}
            }
        for path in files:
            path.write_text(self._with_free_ports(path.read_text()))

    def _with_free_ports(self, text):
        return _PORT.sub(lambda found: f"{found[1]}{self._ports[found[2]]}", text)

    def run(self, block):
        """The exit status, standard output and standard error. Leaves no process behind."""
        command = ["bash", "-eo", "pipefail"] if block.language == "sh" else [sys.executable]
        script = self._folder / f"block_{block.line}"
        script.write_text(self._with_free_ports(block.text))
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
            process = subprocess.Popen(
                [*command, script],
                cwd=self._folder,
                env=os.environ | {"PATH": path},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                start_new_session=True,
            )
            try:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_PATIENCE_S)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            out.seek(0)
            errors.seek(0)
            return process.wait(), out.read(), errors.read()
