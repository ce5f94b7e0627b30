"""Writes a SigMF recording as the samples come, in constant memory."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.formats import sample_format
from beamlock_drivers.sigmf import spatial
from beamlock_drivers.source import InputError

SIGMF_VERSION = "1.2.5"
EXTENSION = {"name": "beamlock", "version": "1.0.0", "optional": True}
_CLOSING = b"\n]}\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise NotImplementedError(f"metadata cannot hold a {type(value).__name__}")


_encode = msgspec.json.Encoder(enc_hook=_plain).encode


class SigmfWriter:
    """Both files are a valid recording at every moment, so a kill or a full disk loses no more
    than the write under way. Annotations are added by `close`.

    `path` may have either extension or none. `fields` go into the global object; our own keys
    start with `beamlock:`.

    `positions_wavelengths`, [antenna, xyz] for the whole array, adds the `spatial` extension. Its
    places are in metres, so they are written as unknown unless the frequency is given.
    `channel_index` is the first channel's place in that array, and `phase_offset_deg` the
    recording's phase against the array's reference: 0 says that the channels are aligned.
    `iq_corrected` says that `swap_iq` has been applied, so that a reader leaves it out.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        channels: int,
        sample_rate_hz: float,
        datatype: str = "cf32_le",
        center_frequency_hz: float | None = None,
        fields: Mapping[str, Any] | None = None,
        positions_wavelengths: NDArray[np.float64] | None = None,
        channel_index: int = 0,
        phase_offset_deg: float | None = None,
        iq_corrected: bool = False,
    ) -> None:
        self.meta_path, self.data_path = recording_paths(path)
        self.samples_written = 0
        self._channels = channels
        self._format = sample_format(datatype)
        self._center_frequency_hz = center_frequency_hz
        self._next_sample: int | None = None
        self._annotations: IO[bytes] | None = None
        self._last_annotated = 0
        self._phase_offset_deg = phase_offset_deg
        self._geometry = None
        description: dict[str, Any] = {
            "core:datatype": self._format.name,
            "core:version": SIGMF_VERSION,
            "core:num_channels": channels,
            "core:sample_rate": sample_rate_hz,
            "core:recorder": "beamlock",
            "core:extensions": [EXTENSION],
        }
        if positions_wavelengths is not None:
            self._geometry = spatial.element_geometry(positions_wavelengths, center_frequency_hz)
        if self._geometry or channel_index or phase_offset_deg is not None:
            description["core:extensions"].append(spatial.EXTENSION)
            description["spatial:num_elements"] = (
                len(self._geometry or ()) or channel_index + channels
            )
            description["spatial:channel_index"] = channel_index
        if iq_corrected:
            description["beamlock:iq_corrected"] = True
        description.update(fields or {})
        # Captures come last, so that one more can be added without rewriting the file.
        opening = b'{"global": %s,\n"annotations": [' % msgspec.json.format(_encode(description))
        self._annotations_at = len(opening)
        opening += b'],\n"captures": ['
        self._captures_end = len(opening)
        try:
            with _naming(self.meta_path):
                self.meta_path.write_bytes(opening + _CLOSING)
            self._meta = self.meta_path.open("r+b", buffering=0)
            self._data = self.data_path.open("wb", buffering=0)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
            raise InputError(
                f"cannot write {error.filename}: {error.strerror}; choose another path"
            ) from None

    def write(
        self,
        samples: NDArray[np.complex64],
        first_sample: int | None = None,
        *,
        time_ns: int | None = None,
    ) -> None:
        """Append `samples[instant, channel]`. A jump in `first_sample` is marked as a gap."""
        if samples.ndim != 2 or samples.shape[1] != self._channels:
            raise ValueError(f"expected [instant, {self._channels} channels], not {samples.shape}")
        if not len(samples):
            return
        if first_sample is None:
            first_sample = self._next_sample or 0
        if first_sample != self._next_sample:
            self._add_capture(first_sample, time_ns)
        instant_bytes = self._channels * self._format.sample_bytes
        position = self.samples_written * instant_bytes
        try:
            _write_at(self._data, self._format.encode(samples).data, position)
        finally:
            whole, torn = divmod(os.fstat(self._data.fileno()).st_size, instant_bytes)
            if torn:
                self._data.truncate(whole * instant_bytes)
            self._next_sample = first_sample + whole - self.samples_written
            self.samples_written = whole

    def annotate(self, sample_start: int, sample_count: int, fields: Mapping[str, Any]) -> None:
        """Describe some instants, counted as they lie in the file. Call in ascending order."""
        if sample_start < self._last_annotated:
            raise ValueError("SigMF needs annotations in ascending order, from 0 on")
        self._last_annotated = sample_start
        if self._annotations is None:
            self._annotations = tempfile.TemporaryFile(dir=self.meta_path.parent)  # noqa: SIM115
        entry = {"core:sample_start": sample_start, "core:sample_count": sample_count, **fields}
        with _naming(self.meta_path):
            self._annotations.write(
                (b",\n" if self._annotations.tell() else b"\n") + _encode(entry)
            )

    def close(self) -> None:
        with _naming(self.meta_path), contextlib.ExitStack() as stack:
            stack.enter_context(self._data)
            stack.enter_context(self._meta)
            annotations, self._annotations = self._annotations, None
            if annotations is not None:
                self._insert(stack.enter_context(annotations))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add_capture(self, first_sample: int, time_ns: int | None) -> None:
        capture = {
            "core:sample_start": self.samples_written,
            "core:global_index": first_sample,
            "core:frequency": self._center_frequency_hz,
            "beamlock:time_ns": time_ns,
            "spatial:phase_offset": self._phase_offset_deg,
            # Once is enough, and 1,024 places at every gap would soon outgrow the limits.
            "spatial:element_geometry": self._geometry if self._next_sample is None else None,
        }
        entry = b"\n" if self._next_sample is None else b",\n"
        entry += _encode({key: value for key, value in capture.items() if value is not None})
        # Claim the room with blanks first: if the disk is full, the JSON is still whole.
        _write_at(self._meta, b" " * len(entry), self._captures_end + len(_CLOSING))
        _write_at(self._meta, entry + _CLOSING, self._captures_end)
        self._captures_end += len(entry)

    def _insert(self, annotations: IO[bytes]) -> None:
        draft = self.meta_path.with_name(self.meta_path.name + ".part")
        try:
            with self.meta_path.open("rb") as old, draft.open("wb") as new:
                new.write(old.read(self._annotations_at))
                annotations.seek(0)
                shutil.copyfileobj(annotations, new)
                shutil.copyfileobj(old, new)
            draft.replace(self.meta_path)
        finally:
            draft.unlink(missing_ok=True)


def recording_paths(path: str | Path) -> tuple[Path, Path]:
    """The metadata and the data file of a recording named with either extension or none."""
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", str(path))
    return Path(f"{stem}.sigmf-meta"), Path(f"{stem}.sigmf-data")


@contextlib.contextmanager
def _naming(path: str | Path) -> Iterator[None]:
    """A full disk does not say which file it refused."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def _write_at(file: IO[bytes], data: bytes | memoryview, position: int) -> None:
    rest = memoryview(data)
    while rest:
        with _naming(file.name):
            written = os.pwrite(file.fileno(), rest, position)
        rest, position = rest[written:], position + written
