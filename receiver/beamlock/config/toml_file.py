"""Reading a TOML file, whoever wrote it."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from beamlock.config.limits import MAX_FILE_BYTES
from beamlock.config.schema import ConfigError
from beamlock_drivers.text import decode_text

MAX_KEY_PARTS = 16
"""Ours have two. The parser's time and memory grow with the square of this."""
# Strings and comments. One that is left open matches too, so that no text is scanned twice.
_FREE_TEXT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in whatever encoding an editor saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the configuration {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"{path} is over {MAX_FILE_BYTES:,} bytes; is it the configuration?")
    text = decode_text(data)
    _check_keys(path, text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply to be a configuration") from None
    except ValueError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}{_stray(text)}") from None


def _stray(text: str) -> str:
    """Text pasted from a web page may hold a space or a quote that only looks like one."""
    bare = _FREE_TEXT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if not (found := re.search(r"[^\x00-\x7f]", bare)):
        return ""
    name = unicodedata.name(found[0], f"U+{ord(found[0]):04X}").lower()
    line = bare.count("\n", 0, found.start()) + 1
    return f"; line {line} holds a {name}: retype it"


def _check_keys(path: Path, text: str) -> None:
    bare = _FREE_TEXT.sub(lambda found: "\n" * found[0].count("\n"), text)
    for number, line in enumerate(bare.split("\n"), 1):
        if any(key.count(".") >= MAX_KEY_PARTS for key in re.split("[=,]", line)):
            raise ConfigError(
                f"{path}: line {number} has a key of more than {MAX_KEY_PARTS} dotted parts; "
                "is it the configuration?"
            )
