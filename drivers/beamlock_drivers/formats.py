"""SigMF's complex datatypes, to and from complex64 with full scale at 1."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.source import InputError

_NAME = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")
# UHD's and SoapySDR's names.
_ALIASES = {
    "fc64": "cf64",
    "fc32": "cf32",
    "sc16": "ci16",
    "sc8": "ci8",
    "cs32": "ci32",
    "cs16": "ci16",
    "cs8": "ci8",
}
_BLOCK_VALUES = 65536  # small enough that scaling finds the block still in the cache


@dataclass(frozen=True, slots=True)
class SampleFormat:
    name: str
    component: np.dtype[Any]
    """The type of one I or Q value."""
    full_scale: float

    @property
    def sample_bytes(self) -> int:
        return 2 * self.component.itemsize

    @property
    def is_native(self) -> bool:
        """Whether its bytes are complex64 as they stand."""
        return self.component == np.float32

    def decode(self, raw: NDArray[np.uint8], out: NDArray[np.complex64]) -> None:
        """Convert the bytes `raw` into the C-contiguous `out`, which they fill exactly."""
        values = raw.view(self.component)
        floats = out.reshape(-1).view(np.float32)
        if self.component.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):  # the receiver copes with these
                np.copyto(floats, values, casting="same_kind")
            return
        step = np.float32(1 / self.full_scale)
        for start in range(0, values.size, _BLOCK_VALUES):
            block = floats[start : start + _BLOCK_VALUES]
            np.copyto(block, values[start : start + _BLOCK_VALUES], casting="unsafe")
            block *= step
            if self.component.kind == "u":
                block -= np.float32(1)

    def encode(self, samples: NDArray[np.complex64]) -> NDArray[np.uint8]:
        """The bytes of `samples`. Integers are rounded, and clipped at full scale."""
        values: NDArray[Any] = np.ascontiguousarray(samples, np.complex64).ravel().view(np.float32)
        if self.component.kind != "f":
            exact = np.float64 if self.component.itemsize > 2 else np.float32
            values = np.clip(values, -1, 1 - 1 / self.full_scale, dtype=exact)
            values[np.isnan(values)] = 0
            values *= self.full_scale
            np.rint(values, out=values)
            if self.component.kind == "u":
                values += self.full_scale
        return values.astype(self.component, copy=False).view(np.uint8)


def sample_format(name: str) -> SampleFormat:
    """Look up a datatype such as `ci16_le` or `sc16`. Without a byte order it is little-endian."""
    stem, joint, order = name.strip().lower().partition("_")
    match = _NAME.fullmatch(_ALIASES.get(stem, stem) + joint + order)
    if match is None:
        raise InputError(
            f"{name[:40]!r} is no sample format: use cf32, cf64, ci32, ci16, cu32 or cu16 "
            "with _le or _be, ci8 or cu8, or UHD's fc32, sc16 or sc8"
        )
    domain, number, order = match.groups()
    if domain == "r":
        raise InputError(f"{name!r} is real-valued: the receiver needs complex (I/Q) samples")
    kind, bits = number[0], int(number[1:])
    component = np.dtype(f"{'>' if order == 'be' else '<'}{kind}{bits // 8}")
    suffix = "" if bits == 8 else f"_{order or 'le'}"
    return SampleFormat(f"c{number}{suffix}", component, 1.0 if kind == "f" else 2.0 ** (bits - 1))
