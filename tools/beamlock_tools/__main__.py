"""The entry point. It imports next to nothing, so that an early signal is met calmly."""

import os
import signal
import sys


def main() -> None:
    if "run" in sys.argv[1:2]:
        # Until the daemon sets its own handlers, it holds nothing that needs finishing.
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: os._exit(0))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        from beamlock_tools import cli

        cli.main()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main()
