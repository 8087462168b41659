"""The final HDF5 file, laid out so that h5py and xarray both see named axes and units."""

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from lemfast_sweeps.files import atomic

_BLOCK_BYTES = 16 * 2**20
_BLOCK_ROWS = 256


@dataclass(frozen=True)
class Variable:
    axes: tuple[str, ...]
    meaning: str
    unit: str | None = None
    fill: float | int | str = np.nan  # pads a row that is shorter than its axes; its type is the array's


class _PatientFile(io.FileIO):
    """Keeps a failed write from HDF5, which can neither close its file nor exit cleanly after one.

    HDF5 reads back what it wrote, and crashes on anything else. So until the next `check`, what the disk
    refused is kept in memory.
    """

    error: OSError | None = None
    _refused: tuple[tuple[int, bytes], ...] = ()  # each with its place in the file

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        if rest:
            self._refused += ((self.tell(), bytes(rest)),)
        return size

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        found = super().readinto(view) or 0
        view[found:] = bytes(len(view) - found)
        for place, data in self._refused:
            first, stop = max(start, place), min(start + len(view), place + len(data))
            if first < stop:
                view[first - start : stop - start] = data[first - place : stop - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0

    def check(self) -> None:
        if self.error:
            raise self.error


class Store:
    """A file being written. For xarray's sake, arrays sit at the root and every axis is a dimension scale."""

    def __init__(self, file: h5py.File, raw: _PatientFile) -> None:
        self._file, self._raw = file, raw
        self.attributes = file.attrs

    def add_axis(self, name: str, labels: ArrayLike, meaning: str) -> None:
        scale = self._file.create_dataset(name, data=_storable(labels))
        scale.make_scale(name)
        scale.attrs["long_name"] = meaning

    def add_labels(self, name: str, axis: str, labels: ArrayLike, meaning: str) -> None:
        """Further labels for an axis."""
        dataset = self._file.create_dataset(name, data=_storable(labels))
        dataset.dims[0].attach_scale(self._file[axis])
        dataset.attrs["long_name"] = meaning

    def add_rows(self, variables: Mapping[str, Variable], rows: Iterable[Mapping[str, Any]]) -> None:
        """Write variables that share their first axis, holding only a block of rows in memory."""
        datasets = {name: self._create(name, variable) for name, variable in variables.items()}
        shapes = {name: dataset.shape[1:] for name, dataset in datasets.items()}
        row_bytes = 8 * sum(math.prod(shape) for shape in shapes.values())
        height = max(1, min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes))
        start, rest = 0, iter(rows)
        while block := list(islice(rest, height)):
            for name, dataset in datasets.items():
                if all(shapes[name]):
                    cells = [row.get(name) for row in block]
                    dataset[start : start + len(block)] = _pad(cells, shapes[name], variables[name].fill)
            start += len(block)
            self._raw.check()

    def attach(self, group: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Keep arrays that have no named axes, in a group that xarray passes over."""
        folder = self._file.create_group(group, track_order=True)
        for number, (name, array) in enumerate(arrays.items()):
            # Numbered, because a name may hold any character.
            folder.create_dataset(str(number), data=_storable(array)).attrs["name"] = name

    def _create(self, name: str, variable: Variable) -> h5py.Dataset:
        scales = [self._file[axis] for axis in variable.axes]
        shape = tuple(len(scale) for scale in scales)
        dataset = self._file.create_dataset(name, shape, _storable(variable.fill).dtype)
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(scale)
        dataset.attrs["long_name"] = variable.meaning
        if variable.unit:
            dataset.attrs["units"] = variable.unit
        return dataset


@contextmanager
def create_store(path: Path) -> Iterator[Store]:
    """Write a new file, which replaces `path` only once it is whole and synced."""
    with atomic(path) as temporary, _PatientFile(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w", track_order=True) as file:
                yield Store(file, raw)
        finally:
            raw.check()


def _storable(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(h5py.string_dtype()) if array.dtype.kind in "UO" else array


def _pad(cells: Sequence[Any], shape: tuple[int, ...], fill: float | int | str) -> np.ndarray:
    block = np.full((len(cells), *shape), fill, _storable(fill).dtype)
    for row, cell in enumerate(cells):
        if cell is not None:
            corner: Any = (row, *map(slice, np.shape(cell)))
            block[corner] = cell
    return block
