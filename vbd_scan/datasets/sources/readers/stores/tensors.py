"""PyTorch's tensors, as its pickles describe them: a view of a storage that lies elsewhere."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vbd_scan.datasets.sources.readers.stores.arrays import Array, strided
from vbd_scan.datasets.sources.readers.stores.inert import TENSOR_TYPES, Blob, Call, Storage
from vbd_scan.errors import ImageError

_BRAIN_FLOATS = "BFloat16Storage"  # the high half of a float32


def is_tensor(node: Any) -> bool:
    return isinstance(node, Call) and node.function.name.startswith("_rebuild_tensor")


def as_array(key: str, node: Call) -> Array:
    storage, offset, shape, strides = node.arguments[:4]
    if not isinstance(storage, Storage) or storage.blob is None:
        raise ImageError("damaged PyTorch file: a tensor has no data")
    dtype = np.dtype(TENSOR_TYPES[_type_of(node)])
    array = strided(key, shape, dtype, strides, offset, storage.blob.size, storage.blob.part)
    return widened(array) if _type_of(node) == _BRAIN_FLOATS else array


def widened(array: Array) -> Array:
    """From the bits of bfloat16 to float32."""

    def runs() -> Iterator[np.ndarray]:
        return ((run.astype("<u4") << 16).view("<f4") for run in array.runs())

    return replace(array, dtype=np.dtype("<f4"), runs=runs)


def stored(array: Array, dtype: np.dtype, was_widened: bool) -> Iterator[bytes]:
    for run in array.runs():
        yield (run.view("<u4") >> 16 if was_widened else run).astype(dtype).tobytes()


def with_rows(node: Call, array: Array) -> Call:
    """A tensor like `node`, with these rows in a storage of its own."""
    dtype, old = np.dtype(TENSOR_TYPES[_type_of(node)]), node.arguments[0]
    blocks = partial(stored, array, dtype, _type_of(node) == _BRAIN_FLOATS)
    blob = Blob(bytes, array.size * dtype.itemsize, blocks)
    storage = Storage(old.type, "", blob.size // old.item_bytes, blob)
    strides = tuple(math.prod(array.shape[axis + 1 :]) for axis in range(len(array.shape)))
    return replace(node, arguments=(storage, 0, array.shape, strides, *node.arguments[4:]))


def _type_of(node: Call) -> str:
    is_typed = node.function.name == "_rebuild_tensor_v3"
    return str((node.arguments[6] if is_typed else node.arguments[0].type).name)
