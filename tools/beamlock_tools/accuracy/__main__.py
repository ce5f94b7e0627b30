"""`python -m beamlock_tools.accuracy` is `beamlock accuracy`."""

import sys

from beamlock_tools.__main__ import main

if __name__ == "__main__":
    sys.argv.insert(1, "accuracy")
    main()
