"""An array in a store of any format, read a few rows at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np

from vbd_scan.datasets.sources.entries import BLOCK_BYTES
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import check_length

RUN_BYTES = 1 << 20
CELLS_A_RUN = 16  # where a row is an object of any size, such as an image file
_COLUMN_RUN_BYTES = 32 << 20  # of rows that one pass over an array in Fortran order gathers
_MAX_COLUMN_BYTES = 1 << 30  # so that this takes at most 32 passes

Blocks = Callable[[], Iterator[bytes]]


class Truncated(ImageError):
    """The fault of a whole file, not of one array."""


@dataclass(frozen=True, eq=False)
class Array:
    key: str  # with `/` below a group. Empty if the file is this one array
    shape: tuple[int, ...]
    dtype: np.dtype
    runs: Callable[[], Iterator[np.ndarray]]  # of whole rows; a scalar is one row
    packed: bool = False  # it may be far larger than its file
    class_names: tuple[str, ...] = ()  # where it carries its own
    fault: str = ""  # why it cannot be read, though it may hold images

    @property
    def count(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def group(self) -> str:
        return self.key.rpartition("/")[0]

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "buif"

    @cached_property
    def first_values(self) -> list[Any]:
        """The first rows as Python's own values. For arrays with small rows."""
        return list(self.head().tolist())

    def head(self) -> np.ndarray:
        return next(self.runs(), np.empty((0, *self.shape[1:]), self.dtype))

    def whole(self) -> np.ndarray:
        check_length(self.size * self.dtype.itemsize)
        return np.concatenate(list(self.runs()) or [self.head()]).reshape(self.shape)

    def values(self) -> Iterator[Any]:
        for run in self.runs():
            yield from run.tolist()


def unread(key: str, fault: str) -> Array:
    return Array(key, (), np.dtype(object), lambda: iter(()), fault=fault)


def in_memory(key: str, values: np.ndarray) -> Array:
    return Array(key, values.shape, values.dtype, lambda: iter([np.atleast_1d(values)]))


def loaded(array: Array) -> Array:
    return replace(in_memory(array.key, array.whole()), class_names=array.class_names)


def of_cells(key: str, cells: list[Any], load: Callable[[Any], Any]) -> Array:
    """An array of objects, each of which is loaded when its turn comes."""

    def runs() -> Iterator[np.ndarray]:
        for start in range(0, len(cells), CELLS_A_RUN):
            yield np.fromiter(map(load, cells[start : start + CELLS_A_RUN]), object)

    return Array(key, (len(cells),), np.dtype(object), runs)


def raw(
    key: str, shape: tuple[int, ...], dtype: np.dtype, blocks: Blocks, fortran: bool = False
) -> Array:
    """An array whose values lie one after another in `blocks`."""
    count, row = (shape[0], shape[1:]) if shape else (1, ())

    def runs() -> Iterator[np.ndarray]:
        if not math.prod(shape):
            yield np.empty(shape, dtype)
        elif fortran and row:
            yield from _by_columns(shape, dtype, blocks)
        else:
            yield from _runs(count, row, dtype, blocks())

    return Array(key, shape, dtype, runs)


def strided(
    key: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    strides: tuple[int, ...],
    offset: int,
    size: int,
    part: Callable[[int, int], bytes],
) -> Array:
    """A view of `size` bytes, of which `part` gives some. Strides and offset count values."""
    numbers = (offset, *shape, *strides)
    if len(shape) != len(strides) or not all(type(n) is int and n >= 0 for n in numbers):
        raise ImageError("damaged: an array's shape is broken")
    (count, *row), (pitch, *inner) = shape or (1,), strides or (0,)
    extent = 1 + sum((side - 1) * stride for side, stride in zip(row, inner, strict=True))
    if math.prod(shape) and (offset + (count - 1) * pitch + extent) * dtype.itemsize > size:
        raise ImageError("damaged: an array is larger than its data")

    def runs() -> Iterator[np.ndarray]:
        if not math.prod(shape):
            yield np.empty(shape, dtype)
            return
        check_length(math.prod(row) * dtype.itemsize)
        if extent * dtype.itemsize > _MAX_COLUMN_BYTES:
            raise ImageError("too large for its order of axes; save a contiguous copy of it")
        step = max(1, max(RUN_BYTES // dtype.itemsize, extent) // max(pitch, math.prod(row)))
        steps = [stride * dtype.itemsize for stride in (pitch, *inner)]
        for start in range(0, count, step):
            rows = min(step, count - start)
            length = ((rows - 1) * pitch + extent) * dtype.itemsize
            if len(data := part((offset + start * pitch) * dtype.itemsize, length)) < length:
                raise Truncated("truncated: it ends before its last row")
            yield np.ndarray((rows, *row), dtype, data, strides=steps).copy()

    return Array(key, tuple(shape), dtype, runs, packed=True)


def span(file: BinaryIO, start: int, size: int) -> Iterator[bytes]:
    """Up to `size` bytes of a file that others read meanwhile."""
    for at in range(start, start + size, BLOCK_BYTES):
        file.seek(at)
        if not (block := file.read(min(BLOCK_BYTES, start + size - at))):
            return
        yield block


def _runs(
    count: int, row: tuple[int, ...], dtype: np.dtype, blocks: Iterable[bytes]
) -> Iterator[np.ndarray]:
    row_bytes, waiting = math.prod(row) * dtype.itemsize, bytearray()
    check_length(row_bytes)
    for block in blocks:
        waiting += block
        if rows := min(count, len(waiting) // row_bytes):
            yield np.ndarray((rows, *row), dtype, waiting[: rows * row_bytes])
            del waiting[: rows * row_bytes]
            if not (count := count - rows):
                return
    raise Truncated("truncated: it ends before its last row")


def _by_columns(shape: tuple[int, ...], dtype: np.dtype, blocks: Blocks) -> Iterator[np.ndarray]:
    """In Fortran order a row is spread over the whole array."""
    columns = math.prod(shape[1:])
    if shape[0] * columns * dtype.itemsize > _MAX_COLUMN_BYTES:
        raise ImageError("too large for Fortran order; save numpy.ascontiguousarray of it")
    step = max(1, _COLUMN_RUN_BYTES // (columns * dtype.itemsize))
    for start in range(0, shape[0], step):
        runs = _runs(columns, shape[:1], dtype, blocks())
        gathered = np.concatenate([run[:, start : start + step].copy() for run in runs])
        yield gathered.reshape(*shape[:0:-1], -1).T
