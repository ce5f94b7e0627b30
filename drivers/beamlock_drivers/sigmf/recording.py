"""One data file and its metadata, as a list of stretches that each lie in one piece."""

import cmath
import logging
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.formats import sample_format
from beamlock_drivers.sigmf.mapped import MappedFile, MappedSamples
from beamlock_drivers.sigmf.metadata import Capture, Metadata, check_sha512
from beamlock_drivers.sigmf.storage import StoredFile
from beamlock_drivers.sigmf.timeline import Timeline
from beamlock_drivers.source import MAX_SAMPLE_INDEX, InputError

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Stretch:
    restarts: int
    """How often the sample index has jumped back before this."""
    first_sample: int
    count: int
    byte_offset: int
    capture: Capture


class Recording:
    """Files of other formats become one too, with metadata made from their headers."""

    def __init__(self, data: StoredFile, metadata: Metadata) -> None:
        description = metadata.description
        self.metadata = metadata
        self.name = data.name
        self.channels = description.num_channels or 1
        self.sample_rate_hz = description.sample_rate
        self.center_frequency_hz = metadata.captures[0].frequency if metadata.captures else None
        try:
            self.format = sample_format(description.datatype)
        except InputError as error:
            raise InputError(f"{data.name}: {error}") from None
        self.instant_bytes = self.channels * self.format.sample_bytes
        self.stored_bytes = data.size
        self._data = data

    def read(self, byte_offset: int, out: NDArray[np.complex64], phase_deg: float | None) -> None:
        """Fill `out`, and undo a phase offset."""
        raw = self._data.lend(byte_offset, out.size * self.format.sample_bytes)
        self.format.decode(raw, out)
        if phase_deg:
            with np.errstate(over="ignore", invalid="ignore"):  # the receiver copes with these
                out *= cmath.exp(-1j * math.radians(phase_deg))

    def verify(self) -> None:
        if stated := self.metadata.description.sha512:
            check_sha512(self._data, stated)
        else:
            _log.warning("%s comes with no core:sha512, so it is not verified", self.name)

    def in_place(self, byte_offset: int, instants: int) -> MappedSamples | None:
        """Those instants with no copy, if the file holds them as the receiver needs them."""
        if not (self.format.is_native and isinstance(self._data, MappedFile)):
            return None
        samples = MappedSamples(self._data, byte_offset, instants, self.channels)
        return samples if samples.is_aligned else None

    def close(self) -> None:
        self._data.close()

    def lay_out(self, timeline: Timeline | None) -> list[Stretch]:
        """A capture's place is its `core:global_index`, or what `timeline` makes of its time."""
        metadata = self.metadata
        offset = metadata.description.offset or 0
        captures, origin = _captures_from_start(metadata)
        end_byte = self._data.size - (metadata.description.trailing_bytes or 0)
        stretches: list[Stretch] = []
        byte_offset, restarts, next_sample = 0, 0, offset
        skew = offset - origin  # annotations may count from core:offset
        cut_short = False
        for capture, following in zip(captures, [*captures[1:], None], strict=True):
            byte_offset += capture.header_bytes or 0
            count, torn_bytes = divmod(max(0, end_byte - byte_offset), self.instant_bytes)
            if following is None:
                cut_short |= torn_bytes > 0 or byte_offset > end_byte
                cut_short |= metadata.last_mark > capture.sample_start + count + skew
            else:
                declared = following.sample_start - capture.sample_start
                cut_short |= count < declared
                count = min(count, declared)
            first_sample = next_sample if capture.global_index is None else capture.global_index
            if timeline:
                first_sample = timeline.place(capture, first_sample)
            if first_sample + count > MAX_SAMPLE_INDEX:
                raise InputError(f"{self.name}: a sample index does not fit into 63 bits")
            restarts += bool(stretches) and first_sample < next_sample
            if count:
                stretches.append(Stretch(restarts, first_sample, count, byte_offset, capture))
            if cut_short:
                held = capture.sample_start - origin + count
                _log.warning("%s is truncated: reading its %d whole instants", self.name, held)
                break
            byte_offset += count * self.instant_bytes
            next_sample = first_sample + count
        return stretches


def _captures_from_start(metadata: Metadata) -> tuple[list[Capture], int]:
    """The captures in order, covering the whole file; and the `sample_start` of its first byte."""
    captures = sorted(metadata.captures, key=lambda capture: capture.sample_start)
    # SigMF counts sample_start from core:offset, but some writers count it from 0.
    origin = metadata.description.offset or 0
    if captures and captures[0].sample_start < origin:
        origin = 0
    if not captures:
        return [Capture(origin)], origin
    first = captures[0]
    if first.sample_start > origin:
        lead = first.sample_start - origin
        index = None if first.global_index is None else max(0, first.global_index - lead)
        captures.insert(0, Capture(origin, index))
    return captures, origin
