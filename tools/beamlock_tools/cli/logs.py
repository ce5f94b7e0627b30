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


def _lines(record: logging.LogRecord) -> list[str]:
    """Only a format string may start a line. What it is filled with may quote a file or a sender,
    and must not pass for a record of its own."""
    message = record.getMessage()
    own_breaks = str(record.msg).count("\n") if record.args else 0
    if message.count("\n") != own_breaks:
        parts = [part.strip() for part in message.split("\n") if part.strip()] or [""]
        joined = (part if part[-1] in ".,:;?" else f"{part};" for part in parts[:-1])
        message = " ".join([*joined, parts[-1]])
    lines = message.split("\n")
    if record.exc_info:
        traceback = logging.Formatter().formatException(record.exc_info)
        lines += [f"  | {line}" for line in traceback.split("\n")]
    return lines


class _LogHandler(logging.Handler):
    def __init__(self, level: int = logging.NOTSET) -> None:
        super().__init__(level)
        self._journal = _stderr_is_journal()

    def emit(self, record: logging.LogRecord) -> None:
        from beamlock_tools.terminal import escape

        lines = [escape(line) for line in _lines(record)]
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
    logging.lastResort = _LogHandler(logging.WARNING)  # for the libraries' own loggers
    for package in ("beamlock", "beamlock_drivers", "beamlock_tools"):
        logger = logging.getLogger(package)
        logger.handlers = [_LogHandler()]
        logger.setLevel(logging.DEBUG if verbose else logging.INFO)
        logger.propagate = False
