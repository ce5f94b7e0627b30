"""What commands show to a person: progress, and text that cannot steer the terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PLAIN_PROGRESS_PERIOD_S = 10.0


def escape(text: str | bytes) -> str:
    """Spell out control characters, and bytes that are no UTF-8."""
    if isinstance(text, bytes):
        text = text.replace(b"\\", b"\\\\").decode("utf-8", "backslashreplace")
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in text
    )


@contextmanager
def progress(
    description: str, total: float | None, period_s: float = _PLAIN_PROGRESS_PERIOD_S
) -> Iterator[Callable[[float], None]]:
    """Yields `advance(amount)`. A terminal gets a bar, a log a line in each period."""
    if not sys.stderr.isatty():
        yield _plain_progress(description, total, period_s)
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    )
    with bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)


def _plain_progress(
    description: str, total: float | None, period_s: float
) -> Callable[[float], None]:
    done = 0.0
    due = time.monotonic() + period_s

    def advance(amount: float) -> None:
        nonlocal done, due
        done += amount
        if amount and time.monotonic() >= due:
            due = time.monotonic() + period_s
            share = f"{done / total:.0%}" if total else f"{done:,.0f}"
            print(f"{description}: {share}", file=sys.stderr, flush=True)

    return advance
