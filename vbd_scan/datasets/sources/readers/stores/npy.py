"""One NumPy array. Its labels, if it has any, are in another file beside it."""

import io
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from tokenize import TokenError
from typing import IO, BinaryIO

import numpy as np

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import inert, names, pickles
from vbd_scan.datasets.sources.readers.stores.arrays import Array, of_cells, raw, span, unread
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.likeness import may_hold_image
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.rewrites import plan
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.errors import ImageError

_CLASS_FILES = ("classes.npy", "class_names.npy", "label_names.npy")
_MAX_PICKLED_BYTES = 64 << 20  # of names or the like: a million paths
_MAX_OLD_HEADER = 60_000  # characters; format 1.0 has two bytes for the length
_PICKLED = "it is pickled, which is never loaded; save it as numbers or fixed-width strings"

Header = tuple[tuple[int, ...], bool, np.dtype]


def read(container: Container) -> Iterator[Row | Fault]:
    array, spare = _array(container.file)
    yield from _store(container, array).rows()
    if spare > 0:
        raise ImageError("more data follows its array; save each array in a file of its own")


def outline(container: Container) -> Iterator[Column]:
    return of_arrays([_array(container.file)[0]])


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    array, _ = _array(container.file)
    made = plan(_store(container, array), edit)
    if array not in made.omitted and (made.rewrites or not edit.follows):
        with open(target, "wb") as file:
            write_array(file, made.of(array))
    yield from made.lost


def header(file: IO[bytes]) -> Header:
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            found = np.lib.format.read_array_header_1_0(file)
        else:
            found = np.lib.format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise ImageError("damaged: an array's header is broken") from None
    if min(found[0], default=0) < 0 or not found[2].itemsize or found[2].shape:
        raise ImageError("damaged: an array's header is broken")
    return found


def pickled(key: str, shape: tuple[int, ...], file: IO[bytes]) -> Array:
    """An array of objects, which will do if it holds names, labels or the like."""
    data = io.BytesIO(file.read(_MAX_PICKLED_BYTES))
    try:
        loaded = inert.load(data)
        values = pickles.plain(loaded.value) if loaded.blob_bytes <= _MAX_PICKLED_BYTES else None
        if isinstance(values, np.ndarray) and values.shape == shape:
            named = names.words_of(key) & names.IMAGES and not names.tag_of(key) & names.BOOKKEEPING
            if not (named and shape) and not may_hold_image(values):
                return replace(of_cells(key, list(np.atleast_1d(values)), lambda v: v), shape=shape)
    except ImageError:
        pass
    return unread(key, _PICKLED)


def write_array(file: IO[bytes], array: Array) -> None:
    if array.dtype.hasobject:
        values = np.empty(array.shape, object)
        for row, cell in enumerate(cell for run in array.runs() for cell in run):
            values[row] = cell
        np.lib.format.write_array(file, values)  # they are plain values, built here
        return
    fields = {"descr": np.lib.format.dtype_to_descr(array.dtype), "fortran_order": False}
    old = len(str(fields)) < _MAX_OLD_HEADER
    write_header = (
        np.lib.format.write_array_header_1_0 if old else np.lib.format.write_array_header_2_0
    )
    write_header(file, fields | {"shape": array.shape})
    for run in array.runs():
        file.write(run.astype(array.dtype, copy=False).tobytes())


def _array(file: BinaryIO) -> tuple[Array, int]:
    """The array, and how many bytes follow it."""
    shape, fortran, dtype = header(file)
    if dtype.hasobject:
        return pickled("", shape, file), 0
    start, size = file.tell(), math.prod(shape) * dtype.itemsize
    spare = file.seek(0, os.SEEK_END) - start - size
    return raw("", shape, dtype, partial(span, file, start, size), fortran), spare


def _store(container: Container, array: Array) -> Arrays:
    return Arrays(container, [array], lambda data: [_array(io.BytesIO(data))[0]], _CLASS_FILES)
