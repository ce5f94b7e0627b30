"""Writing to standard output, and what it means when that fails."""

import os
import sys


class ReaderGone(Exception):
    """Whoever read the output has seen enough, as `head` does. That is no failure."""


def write(data: bytes) -> None:
    try:
        # With PYTHONUNBUFFERED this is a raw file, which a signal can leave half written.
        rest = memoryview(data)
        while rest:
            rest = rest[sys.stdout.buffer.write(rest) or 0 :]
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python would flush what is left at its exit, and complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise ReaderGone from None
        raise RuntimeError(f"cannot write to standard output: {error.strerror}") from None


def write_text(text: str) -> None:
    write(text.encode(sys.stdout.encoding or "ascii", "replace"))
