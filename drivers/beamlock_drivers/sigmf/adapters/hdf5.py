"""HDF5, and MATLAB's `-v7.3`, which is HDF5 with its axes reversed."""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.adapters import arrays
from beamlock_drivers.sigmf.metadata import Global, Metadata
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.storage import reading
from beamlock_drivers.source import InputError

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Compressed chunks that span many reads are inflated once, if those of all antennas fit.
_CHUNK_CACHE_BYTES = 256 << 20
_CHUNK_CACHE_SLOTS = 10_007  # a prime, ten times the most antennas


def open_hdf5(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is HDF5 or MATLAB 7.3, which needs h5py: pip install 'beamlock[hdf5]'"
        ) from None
    variables: list[arrays.Variable] = []

    def visit(name: str, node: Any) -> None:  # links, to other files too, are not followed
        if len(variables) == arrays.MAX_VARIABLES:
            raise InputError(f"{path} holds more than {arrays.MAX_VARIABLES:,} arrays")
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):  # MATLAB's own
            variables.append(_variable(path, name, node))

    with contextlib.ExitStack() as stack:
        file = h5py.File(
            path, locking=False, rdcc_nbytes=_CHUNK_CACHE_BYTES, rdcc_nslots=_CHUNK_CACHE_SLOTS
        )
        try:
            stack.enter_context(file).visititems(visit)
        except (KeyError, TypeError) as error:  # h5py's words for some kinds of damage
            raise ValueError(str(error)) from None
        recordings = arrays.open_variable(path, variables, settings, channels)
        stack.pop_all()
    return recordings


def _variable(path: Path, name: str, dataset: Any) -> arrays.Variable:
    is_reversed = "MATLAB_class" in dataset.attrs
    full_shape = tuple(dataset.shape or ())[:: -1 if is_reversed else 1]
    component, shape = arrays.complex_layout(dataset.dtype, full_shape)
    if component is None:
        return arrays.Variable(name, full_shape, None)

    def open_(antenna_axis: int) -> list[Recording]:
        assert variable.matrix
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{path}: {variable} keeps its values in other files: name those")
        channels, instants = variable.matrix[antenna_axis], variable.matrix[1 - antenna_axis]
        long_axes = [axis for axis, length in enumerate(shape) if length != 1 or len(shape) <= 2]
        time_axis = (*long_axes, None, None)[1 - antenna_axis]
        select = partial(_select, dataset, is_reversed, time_axis)
        data = _DatasetFile(str(path), dataset, select, instants, channels * 2 * component.itemsize)
        return [Recording(data, Metadata(Global(arrays.datatype(component), channels)))]

    variable = arrays.Variable(name, shape, open_)
    return variable


def _select(
    dataset: Any, is_reversed: bool, time_axis: int | None, instants: slice
) -> NDArray[Any]:
    """Those instants, with time as the first axis."""
    index = [instants if axis == time_axis else slice(None) for axis in range(dataset.ndim)]
    block = dataset[tuple(index[::-1])].T if is_reversed else dataset[tuple(index)]
    return np.ascontiguousarray(np.moveaxis(block, time_axis or 0, 0))


class _DatasetFile:
    def __init__(
        self,
        name: str,
        dataset: Any,
        select: "partial[NDArray[Any]]",
        instants: int,
        instant_bytes: int,
    ) -> None:
        self.name, self.size = name, instants * instant_bytes
        self._file, self._select, self._instant_bytes = dataset.file, select, instant_bytes

    def lend(self, offset: int, length: int) -> NDArray[np.uint8]:
        instants = slice(offset // self._instant_bytes, (offset + length) // self._instant_bytes)
        with reading(self.name):
            return self._select(instants).reshape(-1).view(np.uint8)

    def close(self) -> None:
        self._file.close()
