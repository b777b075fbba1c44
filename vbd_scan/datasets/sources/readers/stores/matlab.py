"""MATLAB's files before 7.3. They are only searched for images, so that labels are no error."""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores.arrays import Array, in_memory
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.likeness import may_hold_image
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.datasets.sources.spelt import MIN_NUMBERS, WAY_OUT
from vbd_scan.errors import ImageError

_MAX_BYTES = 64 << 20  # unpacked. The labels and names of a million images fit
_HEADER_BYTES = 128
_MAX_DEPTH = 16
_NUMBERS = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<f4", 9: "<f8"}
_NUMBERS |= {12: "<i8", 13: "<u8", 16: "u1", 17: "<u2", 18: "<u4"}  # the last three are text
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _TEXT, _FIRST_NUMERIC, _LAST_NUMERIC = 1, 2, 4, 6, 15
_COMPLEX = 8
_REFUSAL = f"it may hold images, and those in MATLAB files before 7.3 are not read; {WAY_OUT}"


def read(container: Container) -> Iterator[Row | Fault]:
    arrays = _arrays(container)
    store = Arrays(container, arrays)
    values = (array.whole() for array in arrays)
    if store.stacks or store.faults or any(map(_may_be_pixels, values)):
        raise ImageError(_REFUSAL)
    yield from ()


def outline(container: Container) -> Iterator[Column]:
    return of_arrays(_arrays(container))


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    """Nothing: a copy that needs one changed is refused."""
    yield from ()


def _may_be_pixels(values: np.ndarray) -> bool:
    """MATLAB's images may lie along any axis."""
    if values.dtype == object:
        return any(_may_be_pixels(np.asarray(cell)) for cell in values.ravel())
    if values.dtype.kind == "U":
        return may_hold_image(values)
    sides = sorted(values.shape)[-2:]
    planar = values.size >= MIN_NUMBERS and len(sides) == 2 and sides[0] >= 8
    return planar and (may_hold_image(values) or may_hold_image(values.T))


def _arrays(container: Container) -> list[Array]:
    data = container.file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES or data[_HEADER_BYTES - 4 : _HEADER_BYTES] != b"\0\x01IM":
        raise ImageError(_REFUSAL)
    arrays, room = [], _MAX_BYTES
    try:
        for kind, body in _elements(memoryview(data)[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, room + 1)
                if (room := room - len(unpacked)) < 0:
                    raise ImageError(_REFUSAL)
                ((kind, body),) = _elements(memoryview(unpacked))
            if kind != _MATRIX:
                raise ImageError(_REFUSAL)
            arrays.append(in_memory(*_matrix(body, 0)))
    except struct.error:
        raise ImageError("truncated or damaged MATLAB file") from None
    return arrays


def _elements(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from("<II", data, at)
        if kind >> 16:  # up to four bytes share the tag's place
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise struct.error
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _matrix(body: memoryview, depth: int) -> tuple[str, np.ndarray]:
    """Its name and values. A cell or a record is an array of objects."""
    if not body:
        return "", np.empty(0)
    (_, flags), (_, sides), (_, name), *parts = _elements(body)
    key, shape = bytes(name).decode(errors="replace"), np.frombuffer(sides, "<i4").tolist()
    if flags[0] in (_CELL, _STRUCT) and depth < _MAX_DEPTH:
        cells = [_matrix(part, depth + 1)[1] for kind, part in parts if kind == _MATRIX]
        values = np.fromiter(cells, object, len(cells))
        records = flags[0] == _STRUCT and math.prod(shape) > 1 and cells
        return key, values.reshape(math.prod(shape), -1) if records else values
    if flags[1] & _COMPLEX or not (
        flags[0] == _TEXT or _FIRST_NUMERIC <= flags[0] <= _LAST_NUMERIC
    ):
        raise ImageError(_REFUSAL)
    ((kind, data),) = parts
    numbers = np.frombuffer(data, _NUMBERS[kind])
    if flags[0] != _TEXT:
        return key, numbers.reshape(shape, order="F")
    lines = numbers.reshape(-1, shape[0] or 1).T.tolist() if numbers.size else []
    return key, np.array(["".join(map(chr, line)).rstrip() for line in lines], str)
