"""The files that `decode` writes when its recording ends."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from beamlock import Config
from beamlock.messaging.sink import Sink
from beamlock_drivers.source import InputError
from beamlock_tools.output.arrays import ArrayFile
from beamlock_tools.output.plot import Plot


@contextmanager
def result_files(
    config: Config, *, arrays: Path | None, plot: Path | None
) -> Iterator[Sequence[Sink]]:
    """Refuses a wrong path before the work begins."""
    if arrays and arrays.suffix != ".npz":
        raise InputError(f"--output: {arrays} must end in .npz; for text, use --json or --csv")
    for path in filter(None, (arrays, plot)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}: it must be a file in a folder that exists")
    with ExitStack() as stack:
        files: dict[Path, ArrayFile | Plot] = {}
        if arrays:
            files[arrays] = stack.enter_context(closing(ArrayFile(arrays, config.array.antennas)))
        if plot:
            files[plot] = Plot(plot, config.waveform.sample_rate_hz)
        yield list(files.values())
        for path, file in files.items():
            try:
                file.save()
            except OSError as error:
                raise OSError(f"cannot write {path}: {error.strerror}") from None
