from pathlib import Path
from typing import Annotated

import typer


def command(
    names: Annotated[
        list[Path], typer.Argument(help="One for each party, such as keys/daemon keys/alice.")
    ],
) -> None:
    """Make CurveZMQ keys: NAME.key to hand out, and NAME.key_secret to keep."""
    from beamlock_drivers.source import InputError
    from beamlock_drivers.zeromq.curve import make_keys

    for name in names:
        try:
            name.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {name.parent}: {error.strerror}") from None
        public, secret = make_keys(name)
        print(f"public: {public}\nsecret: {secret}")
