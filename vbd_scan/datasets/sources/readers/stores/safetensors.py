"""Tensors after a JSON header, in which diffusion trainers cache their latents."""

import json
import math
import os
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import tensors
from vbd_scan.datasets.sources.readers.stores.arrays import Array, raw, span
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.likeness import may_hold_image
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.rewrites import plan
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.errors import ImageError

_NOTES = "__metadata__"
_MAX_HEADER_BYTES = 100_000_000  # by its specification
_DAMAGED = "truncated or damaged safetensors: its header does not fit its data"


def read(container: Container) -> Iterator[Row | Fault]:
    return Arrays(container, _opened(container.file)[1]).rows()


def outline(container: Container) -> Iterator[Column]:
    return of_arrays(_opened(container.file)[1])


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    header, arrays = _opened(container.file)
    made = plan(Arrays(container, arrays), edit)
    if made.rewrites or not edit.follows:
        kept, end = [made.of(array) for array in arrays if array not in made.omitted], 0
        new = {key: header[key] for key in header.keys() & {_NOTES}}
        for array in kept:
            start, end = end, end + array.size * _dtype(header[array.key]).itemsize
            new[array.key] = header[array.key] | {
                "shape": array.shape,
                "data_offsets": [start, end],
            }
        with open(target, "wb") as file:
            text = json.dumps(new).encode()
            text += b" " * (-len(text) % 8)
            file.write(len(text).to_bytes(8, "little") + text)
            for array in kept:
                about = header[array.key]
                file.writelines(tensors.stored(array, _dtype(about), about["dtype"] == "BF16"))
    yield from made.lost


def _opened(file: BinaryIO) -> tuple[dict[str, Any], list[Array]]:
    if (length := int.from_bytes(file.read(8), "little")) > _MAX_HEADER_BYTES:
        raise ImageError(_DAMAGED)
    header, arrays, at = json.loads(file.read(length)), [], 8 + length
    for key in sorted(header.keys() - {_NOTES}, key=lambda key: header[key]["data_offsets"]):
        about = header[key]
        shape, dtype = tuple(about["shape"]), _dtype(about)
        size = math.prod(shape) * dtype.itemsize
        if (
            about["data_offsets"] != [at - 8 - length, at - 8 - length + size]
            or min(shape, default=0) < 0
        ):
            raise ImageError(_DAMAGED)
        array = raw(key, shape, dtype, partial(span, file, at, size))
        arrays.append(tensors.widened(array) if about["dtype"] == "BF16" else array)
        at += size
    if at != file.seek(0, os.SEEK_END) or may_hold_image(header.get(_NOTES)):
        raise ImageError(_DAMAGED)
    return header, arrays


def _dtype(about: dict[str, Any]) -> np.dtype:
    name = about["dtype"]
    odd = {"BOOL": "?", "BF16": "<u2"}
    return np.dtype(odd.get(name) or f"<{name[0].lower()}{int(name[1:]) // 8}")
