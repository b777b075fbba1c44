"""MNIST's IDX files: one array each, with the labels in a file beside the images."""

import io
import math
import os
import struct
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores.arrays import Array, raw, span
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.rewrites import plan
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.errors import ImageError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_MAGIC = struct.Struct(">HBB")  # zero, the type and the number of dimensions
_MAX_DIMENSIONS = 8


def read(container: Container) -> Iterator[Row | Fault]:
    array, spare = _array(container.file)
    yield from _store(container, array).rows()
    if spare:  # many loaders take all that follows the header, whatever it says
        raise ImageError(
            f"damaged: it is {'longer' if spare > 0 else 'shorter'} than its header says"
        )


def outline(container: Container) -> Iterator[Column]:
    return of_arrays([_array(container.file)[0]])


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    magic = container.file.read(_MAGIC.size)
    container.file.seek(0)
    array, _ = _array(container.file)
    made = plan(_store(container, array), edit)
    if array not in made.omitted and (made.rewrites or not edit.follows):
        array = made.of(array)
        with open(target, "wb") as file:
            file.write(magic + np.array(array.shape, ">u4").tobytes())
            file.writelines(run.astype(array.dtype, copy=False).tobytes() for run in array.runs())
    yield from made.lost


def _array(file: BinaryIO) -> tuple[Array, int]:
    """The array, and how many bytes follow it."""
    try:
        zero, code, dimensions = _MAGIC.unpack(file.read(_MAGIC.size))
        shape = struct.unpack(f">{dimensions}I", file.read(4 * dimensions))
    except struct.error:
        raise ImageError("truncated IDX file") from None
    if zero or code not in _TYPES or not 0 < dimensions <= _MAX_DIMENSIONS:
        raise ImageError("damaged IDX file: its header is broken")
    dtype, start = np.dtype(_TYPES[code]), file.tell()
    size = math.prod(shape) * dtype.itemsize
    spare = file.seek(0, os.SEEK_END) - start - size
    return raw("", shape, dtype, partial(span, file, start, size)), spare


def _store(container: Container, array: Array) -> Arrays:
    return Arrays(container, [array], lambda data: [_array(io.BytesIO(data))[0]])
