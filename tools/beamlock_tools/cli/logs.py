"""Log lines on standard error, for a person or for journald."""

import logging
import os
import sys

_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


def _stderr_is_journal() -> bool:
    """systemd names the journal's stream, so that a redirected child is not misled."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._journal = _stderr_is_journal()

    def emit(self, record: logging.LogRecord) -> None:
        from beamlock_tools.terminal import escape

        # Messages may quote a sender or a file.
        lines = [escape(line) for line in self.format(record).split("\n")]
        if self._journal:
            lines = [f"<{_SYSLOG_PRIORITY.get(record.levelno, 2)}>{line}" for line in lines]
        elif record.levelno >= logging.WARNING:
            lines[0] = f"{record.levelname.lower()}: {lines[0]}"
        try:
            # Looked up each time, because a progress bar replaces it to keep lines above itself.
            print("\n".join(lines), file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def set_up_logging(*, verbose: bool) -> None:
    for package in ("beamlock", "beamlock_drivers", "beamlock_tools"):
        logger = logging.getLogger(package)
        logger.handlers = [_Handler()]
        logger.setLevel(logging.DEBUG if verbose else logging.INFO)
        logger.propagate = False
