"""What a store lists besides images: the names, ids and numbers by which it may refer to them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from vbd_scan.datasets.sources.readers.stores.arrays import Array
from vbd_scan.datasets.sources.readers.stores.labels import label_text

Cell = tuple[str, ...]  # the texts and whole numbers of one row in one column
_MOST_A_CELL = 16


class Column(NamedTuple):
    key: str  # the array's, or the column's name
    length: int  # 0 for a scalar
    cells: list[Cell]  # empty where it holds neither text nor whole numbers
    across: bool = False  # it is one row of many values, as MATLAB keeps a vector


def cell_of(value: Any) -> Cell:
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.dtype.kind in "USO" else ()
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return tuple(text for inner in value[:_MOST_A_CELL] for text in cell_of(inner))
    whole = isinstance(value, int) or (isinstance(value, float) and value.is_integer())
    return (label_text(value),) if whole or isinstance(value, str | bytes) else ()


def of_arrays(arrays: Iterable[Array]) -> Iterator[Column]:
    for array in arrays:
        across = len(array.shape) == 2 and array.count == 1 < array.size
        length = array.size if across else array.count if array.shape else 0
        if array.fault or (array.is_numeric and array.size != length):
            yield Column(array.key, length, [])
        else:
            values = array.whole()[0].tolist() if across else array.values()
            yield Column(array.key, length, list(map(cell_of, values)), across)


def with_texts(value: Any, renamed: Mapping[str, str]) -> Any:
    """A cell of any nesting, with each text that is a key of `renamed` replaced."""
    if isinstance(value, dict):
        return {key: with_texts(inner, renamed) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(with_texts(inner, renamed) for inner in value)
    if not isinstance(value, str | bytes) or not (new := renamed.get(label_text(value))):
        return value
    return new.encode() if isinstance(value, bytes) else new
